//! Real storage servers on loopback. `make test` installs them.
//!
//! The library's own tests include this file too, so it uses nothing from the files beside it.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

pub const ACCESS_KEY: &str = "TESTACCESSKEY";
pub const SECRET_KEY: &str = "testsecretkey";
/// Each S3 server starts with this bucket, empty.
pub const BUCKET: &str = "corpora";

/// Runs a server until its standard input closes, which happens even if the test is killed.
const LEASH: &str = r#""$@" < /dev/null & read -r line; kill -KILL $!; wait"#;

/// Dropping it stops the server and removes its files.
pub struct StorageServer {
    pub address: SocketAddr,
    leash: Child,
    home: tempfile::TempDir,
    /// What it makes outside `home`.
    litter: Vec<String>,
}

impl StorageServer {
    /// A correct S3. It takes some seconds to start, so let one test put several things to it.
    pub fn seaweedfs() -> Self {
        let [s3, ports @ ..] = free_ports::<8>();
        let mut arguments = vec![format!("-s3.port={s3}")];
        let flags = [
            "s3.port.grpc",
            "master.port",
            "master.port.grpc",
            "volume.port",
            "volume.port.grpc",
            "filer.port",
            "filer.port.grpc",
        ];
        arguments.extend(flags.iter().zip(ports).map(|(flag, port)| format!("-{flag}={port}")));
        let fixed = "server -dir=data -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.peers=none \
            -master.volumeSizeLimitMB=1024 -volume.max=64 -volume.preStopSeconds=0 -volume.minFreeSpace=0 -s3 -s3.port.iceberg=0 \
            -filer.localSocket=filer.sock -s3.localSocket=s3.sock";
        let arguments = fixed.split(' ').map(String::from).chain(arguments);
        let mut server = Self::start(&installed("weed"), arguments, s3);
        let parts = flags.iter().zip(ports).filter_map(|(flag, port)| Some((flag.strip_suffix(".port.grpc")?, port)));
        server.litter = parts.map(|(part, port)| format!("/tmp/seaweedfs-{part}-grpc-{port}.sock")).collect();
        // The first write also waits for a volume, so that no test's time-out has to.
        let ready = format!("{BUCKET}/ready");
        for (verb, path) in [("mkdir", BUCKET), ("rcat", &ready), ("deletefile", &ready)] {
            server.wait_until(|| server.accepts(verb, path));
        }
        server
    }

    /// An S3 that ignores conditions, and answers a range with status 200.
    pub fn rclone_s3() -> Self {
        let [port] = free_ports();
        let arguments = format!("serve s3 data --addr 127.0.0.1:{port} --auth-key {ACCESS_KEY},{SECRET_KEY}");
        let server = Self::start(&installed("rclone"), arguments.split(' ').map(String::from), port);
        server.wait_until(|| server.accepts("mkdir", BUCKET));
        server
    }

    /// A web server for [`StorageServer::files`] that has ranges and keeps connections alive.
    pub fn web() -> Self {
        let [port] = free_ports();
        let arguments = format!("serve http data --addr 127.0.0.1:{port} --dir-cache-time 0");
        Self::start(&installed("rclone"), arguments.split(' ').map(String::from), port)
    }

    /// A web server for [`StorageServer::files`] that ignores ranges, and closes each connection.
    pub fn plain_web() -> Self {
        let [port] = free_ports();
        let arguments = format!("-m http.server --bind 127.0.0.1 --directory data {port}");
        Self::start(Path::new("python3"), arguments.split(' ').map(String::from), port)
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The directory that it serves.
    pub fn files(&self) -> PathBuf {
        self.home.path().join("data")
    }

    fn start(program: &Path, arguments: impl Iterator<Item = String>, port: u16) -> Self {
        let home = tempfile::Builder::new().prefix("collectionfs-server-").tempdir().unwrap();
        fs::create_dir(home.path().join("data")).unwrap();
        let log = File::create(home.path().join("log")).unwrap();
        let mut command = Command::new("/bin/sh");
        command.args(["-c", LEASH, "sh"]).arg(program).args(arguments).current_dir(&home);
        command
            .env_clear()
            .env("PATH", "/usr/bin:/bin:/usr/local/bin")
            .env("HOME", home.path())
            .env("TMPDIR", home.path())
            .env("AWS_EC2_METADATA_DISABLED", "true");
        command.env("AWS_ACCESS_KEY_ID", ACCESS_KEY).env("AWS_SECRET_ACCESS_KEY", SECRET_KEY);
        let leash = command.stdin(Stdio::piped()).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap();
        let server = Self { address: (Ipv4Addr::LOCALHOST, port).into(), leash, home, litter: Vec::new() };
        server.wait_until(|| TcpStream::connect(server.address).is_ok());
        server
    }

    fn wait_until(&self, is_ready: impl Fn() -> bool) {
        let deadline = Instant::now() + Duration::from_secs(120);
        while !is_ready() {
            let log = || fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
            assert!(Instant::now() < deadline, "the server did not start:\n{}", log());
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Whether a command of `rclone` succeeds on the S3 server. `rcat` writes a few bytes.
    fn accepts(&self, verb: &str, path: &str) -> bool {
        let flags = format!(
            "--config=/dev/null --retries=1 --low-level-retries=1 --s3-provider=Other --s3-endpoint={} \
             --s3-access-key-id={ACCESS_KEY} --s3-secret-access-key={SECRET_KEY}",
            self.url()
        );
        let mut rclone = Command::new("/bin/sh");
        rclone.args(["-c", r#"echo ready | "$@""#, "sh"]).arg(installed("rclone")).args(flags.split(' '));
        rclone.args([verb, &format!(":s3:{path}")]).env_clear().env("AWS_EC2_METADATA_DISABLED", "true");
        rclone.output().unwrap().status.success()
    }
}

impl Drop for StorageServer {
    fn drop(&mut self) {
        // This closes its standard input first.
        let _ = self.leash.wait();
        self.litter.iter().for_each(|path| _ = fs::remove_file(path));
    }
}

/// The variables that lead an S3 client to the server at `endpoint`, with the right keys.
pub fn aws_variables(endpoint: &str) -> Vec<(&'static str, String)> {
    let variables =
        [("AWS_ENDPOINT_URL", endpoint), ("AWS_ACCESS_KEY_ID", ACCESS_KEY), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY)];
    variables.map(|(name, value)| (name, value.into())).into()
}

/// A program in `target/servers/bin`. Test programs are in `target/PROFILE/deps`.
fn installed(name: &str) -> PathBuf {
    let test = std::env::current_exe().unwrap();
    let found = test.ancestors().map(|above| above.join("servers/bin").join(name)).find(|path| path.exists());
    found.unwrap_or_else(|| panic!("this test needs `{name}`: run `make servers`, as `make test` does"))
}

/// Ports below those that the kernel hands out, so that no connection takes one before its server starts.
fn free_ports<const COUNT: usize>() -> [u16; COUNT] {
    use std::hash::{BuildHasher, RandomState};
    let any = || TcpListener::bind((Ipv4Addr::LOCALHOST, 10_000 + (RandomState::new().hash_one(()) % 20_000) as u16));
    let held = [(); COUNT].map(|()| (0..100).find_map(|_| any().ok()).unwrap());
    held.map(|listener| listener.local_addr().unwrap().port())
}
