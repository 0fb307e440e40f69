//! An HTTP and HTTPS server on loopback that can misbehave in any way.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

use crate::support::Sandbox;

#[derive(Clone, Debug)]
pub struct Request {
    pub method: String,
    /// With the query.
    pub path: String,
    headers: Vec<(String, String)>,
}

impl Request {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(given, _)| given.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }
}

/// Bytes to send, and what to do with the connection afterwards.
pub enum Reply {
    Whole(Vec<u8>),
    ThenClose(&'static str),
    ThenReset(&'static str),
    ThenStall(&'static str),
    /// Joins the client to this address, as a proxy does.
    Tunnel(SocketAddr),
}

pub fn reply(status: u16, headers: &[&str], body: impl AsRef<[u8]>) -> Reply {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let head = format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n", body.as_ref().len());
    Reply::Whole([head.as_bytes(), body.as_ref()].concat())
}

pub fn ok(body: impl AsRef<[u8]>) -> Reply {
    reply(200, &[], body)
}

pub fn redirect(to: &str) -> Reply {
    reply(302, &[&format!("Location: {to}")], "moved")
}

/// Answers with `body` and a tag for it, or says that the client has it.
pub fn tagged(request: &Request, body: impl AsRef<[u8]>) -> Reply {
    let tag = format!("\"{}\"", blake3::hash(body.as_ref()));
    match request.header("if-none-match") == Some(&tag) {
        true => reply(304, &[], ""),
        false => reply(200, &[&format!("ETag: {tag}")], body),
    }
}

struct State {
    answer: Box<dyn Fn(&Request) -> Reply + Send + Sync>,
    requests: Mutex<Vec<Request>>,
    connections: AtomicUsize,
    stopped: AtomicBool,
}

/// Dropping it stops it.
pub struct Server {
    pub address: SocketAddr,
    scheme: &'static str,
    state: Arc<State>,
    listening: Option<thread::JoinHandle<()>>,
}

impl Server {
    pub fn http(answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        Self::start(None, Box::new(answer))
    }

    /// Its certificate is for 127.0.0.1, and its authority is the sandbox's `ca.pem`.
    pub fn https(sandbox: &Sandbox, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let script = "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
            $new -subj /CN=authority -keyout ca.key -out ca.pem
            $new -subj /CN=server -CA ca.pem -CAkey ca.key -keyout server.key -out server.pem \
                -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        sandbox.sh(script).ok();
        Self::https_as_given(sandbox, answer)
    }

    /// Its certificate and key are the sandbox's `server.pem` and `server.key`.
    pub fn https_as_given(sandbox: &Sandbox, answer: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let certificate = CertificateDer::from_pem_file(sandbox.path("server.pem")).unwrap();
        let key = PrivateKeyDer::from_pem_file(sandbox.path("server.key")).unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        let config = builder.with_no_client_auth().with_single_cert(vec![certificate], key).unwrap();
        Self::start(Some(Arc::new(config)), Box::new(answer))
    }

    fn start(tls: Option<Arc<ServerConfig>>, answer: Box<dyn Fn(&Request) -> Reply + Send + Sync>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, scheme) = (listener.local_addr().unwrap(), if tls.is_some() { "https" } else { "http" });
        let state =
            Arc::new(State { answer, requests: Mutex::default(), connections: 0.into(), stopped: false.into() });
        let shared = state.clone();
        let listening = thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !shared.stopped.load(Ordering::SeqCst)) {
                shared.connections.fetch_add(1, Ordering::SeqCst);
                let (state, tls) = (shared.clone(), tls.clone());
                thread::spawn(move || match tls {
                    Some(tls) => state.serve(StreamOwned::new(ServerConnection::new(tls).unwrap(), &socket), &socket),
                    None => state.serve(&socket, &socket),
                });
            }
        });
        Self { address, scheme, state, listening: Some(listening) }
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    /// The requests since the last call.
    pub fn requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.requests.lock().unwrap())
    }

    pub fn paths(&self) -> Vec<String> {
        self.requests().into_iter().map(|request| request.path).collect()
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(Ordering::SeqCst)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.state.stopped.store(true, Ordering::SeqCst);
        // A last connection wakes the listener.
        TcpStream::connect(self.address).unwrap();
        self.listening.take().unwrap().join().unwrap();
    }
}

impl State {
    fn serve(&self, stream: impl Read + Write, mut socket: &TcpStream) -> io::Result<()> {
        let mut stream = BufReader::new(stream);
        while let Some(request) = read_request(&mut stream).filter(|_| !self.stopped.load(Ordering::SeqCst)) {
            self.requests.lock().unwrap().push(request.clone());
            let mut send = |bytes: &[u8]| stream.get_mut().write_all(bytes).and_then(|()| stream.get_mut().flush());
            match (self.answer)(&request) {
                Reply::Whole(bytes) => send(&bytes)?,
                Reply::ThenClose(text) => return send(text.as_bytes()),
                Reply::ThenReset(text) => {
                    rustix::net::sockopt::set_socket_linger(socket, Some(std::time::Duration::ZERO))?;
                    return send(text.as_bytes());
                }
                Reply::ThenStall(text) => {
                    send(text.as_bytes())?;
                    io::copy(&mut socket, &mut io::sink())?;
                }
                Reply::Tunnel(address) => {
                    send(b"HTTP/1.1 200 OK\r\n\r\n")?;
                    let mut target = TcpStream::connect(address)?;
                    let (mut answers, mut client) = (target.try_clone()?, socket.try_clone()?);
                    thread::spawn(move || io::copy(&mut answers, &mut client));
                    io::copy(&mut socket, &mut target)?;
                }
            }
        }
        Ok(())
    }
}

fn read_request(stream: &mut impl BufRead) -> Option<Request> {
    let mut lines = stream.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let mut words = first.split(' ').map(str::to_owned);
    let (method, path) = (words.next()?, words.next()?);
    let header = |line: String| line.split_once(": ").map(|(name, value)| (name.to_owned(), value.to_owned()));
    Some(Request { method, path, headers: lines.filter_map(header).collect() })
}
