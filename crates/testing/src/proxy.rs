//! Stands between a client and a server on loopback, to count what passes and to get in its way.
//!
//! The library's own tests include this file too, so it uses nothing from the files beside it.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

/// What happens to one request.
#[derive(Clone, Debug)]
pub enum Treatment {
    Pass,
    Delay(Duration),
    /// The server never sees it, and the client gets this status, these header lines and this body.
    Answer(u16, String, String),
    /// The server handles it, and the connection closes after this many bytes of its answer.
    Cut(u64),
    /// The server handles it, and the client hears nothing after this many bytes of its answer.
    Silence(u64),
}

impl Treatment {
    pub fn status(status: u16) -> Self {
        Self::Answer(status, String::new(), String::new())
    }
}

/// What has passed.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub connections: usize,
    /// The head of each request: its first line and its headers.
    pub requests: Vec<String>,
    pub bytes_sent: u64,
    pub bytes_fetched: u64,
}

type Plan = Box<dyn FnMut(&str) -> Treatment + Send>;

struct Relay {
    server: SocketAddr,
    plan: Mutex<Plan>,
    traffic: Mutex<Traffic>,
    stopped: AtomicBool,
}

/// Clients use it in place of the server. Once it is dropped, they find the server gone.
pub struct Proxy {
    pub address: SocketAddr,
    relay: Arc<Relay>,
}

impl Proxy {
    pub fn to(server: SocketAddr) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let plan: Mutex<Plan> = Mutex::new(Box::new(|_| Treatment::Pass));
        let relay = Arc::new(Relay { server, plan, traffic: Mutex::default(), stopped: false.into() });
        let proxy = Self { address: listener.local_addr().unwrap(), relay: relay.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !relay.stopped.load(SeqCst)) {
                relay.traffic.lock().unwrap().connections += 1;
                let relay = relay.clone();
                thread::spawn(move || relay.serve(&client));
            }
        });
        proxy
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// From now on, `plan` chooses the treatment of each request from its head.
    pub fn plan(&self, plan: impl FnMut(&str) -> Treatment + Send + 'static) {
        *self.relay.plan.lock().unwrap() = Box::new(plan);
    }

    pub fn always(&self, treatment: Treatment) {
        self.plan(move |_| treatment.clone());
    }

    /// The next requests get these treatments, and the rest pass.
    pub fn next(&self, treatments: &[Treatment]) {
        let mut treatments = Vec::from(treatments).into_iter();
        self.plan(move |_| treatments.next().unwrap_or(Treatment::Pass));
    }

    /// What has passed since this was last called.
    pub fn traffic(&self) -> Traffic {
        std::mem::take(&mut self.relay.traffic.lock().unwrap())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.relay.stopped.store(true, SeqCst);
        // This wakes the listener.
        let _ = TcpStream::connect(self.address);
    }
}

/// How much more of the current answer may pass, and whether the connection then stays open.
struct Allowance {
    bytes: AtomicU64,
    stays_open: AtomicBool,
}

impl Relay {
    fn serve(&self, client: &TcpStream) -> io::Result<()> {
        let server = TcpStream::connect(self.server)?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        let allowance = Allowance { bytes: u64::MAX.into(), stays_open: false.into() };
        thread::scope(|scope| {
            scope.spawn(|| {
                let _ = self.pass_answers(&server, client, &allowance);
                if !allowance.stays_open.load(SeqCst) {
                    let _ = client.shutdown(Shutdown::Both);
                }
            });
            let _ = self.pass_requests(client, &server, &allowance);
            server.shutdown(Shutdown::Both)
        })
    }

    fn pass_requests(&self, mut client: &TcpStream, mut server: &TcpStream, allowance: &Allowance) -> io::Result<()> {
        let mut reader = BufReader::new(client);
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                if reader.read_line(&mut head)? == 0 || self.stopped.load(SeqCst) {
                    return Ok(());
                }
            }
            let length =
                head.lines().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
            let mut body = vec![0; length.unwrap_or(0)];
            reader.read_exact(&mut body)?;
            let treatment = self.plan.lock().unwrap()(&head);
            let request = [head.as_bytes(), &body].concat();
            let mut traffic = self.traffic.lock().unwrap();
            traffic.bytes_sent += request.len() as u64;
            traffic.requests.push(head);
            drop(traffic);
            allowance.stays_open.store(matches!(treatment, Treatment::Silence(_)), SeqCst);
            allowance.bytes.store(u64::MAX, SeqCst);
            match treatment {
                Treatment::Pass => {}
                Treatment::Delay(delay) => thread::sleep(delay),
                Treatment::Cut(bytes) | Treatment::Silence(bytes) => allowance.bytes.store(bytes, SeqCst),
                Treatment::Answer(status, headers, body) => {
                    let head = format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
                    client.write_all((head + &body).as_bytes())?;
                    continue;
                }
            }
            server.write_all(&request)?;
        }
    }

    fn pass_answers(&self, mut server: &TcpStream, mut client: &TcpStream, allowance: &Allowance) -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        while let count @ 1.. = server.read(&mut buffer)? {
            let passed = allowance.bytes.load(SeqCst).min(count as u64);
            allowance.bytes.fetch_sub(passed, SeqCst);
            self.traffic.lock().unwrap().bytes_fetched += passed;
            client.write_all(&buffer[..passed as usize])?;
            if passed < count as u64 {
                break;
            }
        }
        Ok(())
    }
}
