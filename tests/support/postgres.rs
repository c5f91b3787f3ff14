//! A throw-away PostgreSQL from Debian's package, on a free loopback port.
#![allow(dead_code)]

use std::{
    fs,
    net::TcpStream,
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Output},
    thread,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::support::free_port;

/// Dropping it stops the server and removes its files.
pub struct Postgres {
    dir: TempDir,
    port: u16,
    /// The server refuses to run as root, and then runs as this user and group.
    user: Option<(u32, u32)>,
    /// A PgBouncer in front of it, and its port.
    pool: Option<(Child, u16)>,
}

impl Postgres {
    pub fn start() -> Self {
        let mut server = Self {
            dir: TempDir::new().unwrap(),
            port: 0,
            pool: None,
            user: rustix::process::geteuid()
                .is_root()
                .then(|| (id("-u"), id("-g"))),
        };
        server.give(server.dir.path());
        let mut initdb = server.tool("initdb");
        initdb.args([
            "-U",
            "scaca",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-locale",
            "--no-sync",
        ]);
        succeed(&mut initdb);
        // Another process may take the port between our look and the server's bind.
        for _ in 0..5 {
            server.port = free_port();
            if server.starter().output().unwrap().status.success() {
                return server;
            }
        }
        panic!("PostgreSQL did not start:\n{}", server.log());
    }

    /// The URL of its first database.
    pub fn url(&self) -> String {
        self.url_of("postgres")
    }

    /// Makes another, empty database and gives its URL.
    pub fn database(&self, name: &str) -> String {
        self.sql(&format!("CREATE DATABASE {name}"));
        self.url_of(name)
    }

    /// Runs statements in the first database, and gives the rows, one a line.
    pub fn sql(&self, statements: &str) -> String {
        let mut psql = self.tool("psql");
        let url = format!("postgres://scaca@127.0.0.1:{}/postgres", self.port);
        psql.args(["-XAtq", "-d", &url, "-c", statements]);
        String::from_utf8(succeed(&mut psql).stdout)
            .unwrap()
            .trim_end()
            .to_owned()
    }

    /// Stops it as a crash would: the next start recovers from the log.
    pub fn stop(&self) {
        succeed(&mut self.stopper());
    }

    /// Starts it again, on the same port.
    pub fn resume(&self) {
        let started = self.starter().output().unwrap().status.success();
        assert!(started, "PostgreSQL did not start:\n{}", self.log());
    }

    pub fn restart(&self) {
        self.stop();
        self.resume();
    }

    /// Stops every process of the server with SIGSTOP, until the result is dropped.
    pub fn freeze(&self) -> Frozen {
        let file = fs::read_to_string(self.dir.path().join("data/postmaster.pid")).unwrap();
        let parent = file.lines().next().unwrap();
        let mut frozen = Frozen(Vec::new());
        frozen.add(parent);
        // Each child has a process group of its own.
        for entry in fs::read_dir("/proc").unwrap().flatten() {
            let status = fs::read_to_string(entry.path().join("status")).unwrap_or_default();
            if status.contains(&format!("\nPPid:\t{parent}\n")) {
                frozen.add(entry.file_name().to_str().unwrap());
            }
        }
        frozen
    }

    /// Restarts it with TLS, and gives the path of its self-signed certificate for 127.0.0.1.
    pub fn serve_tls(&self) -> PathBuf {
        let data = self.dir.path().join("data");
        let mut openssl = Command::new("openssl");
        openssl.current_dir(&data).args(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=db \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE \
             -keyout server.key -out server.crt"
                .split_whitespace(),
        );
        succeed(&mut openssl);
        self.give(&data.join("server.key"));
        self.give(&data.join("server.crt"));
        self.sql("ALTER SYSTEM SET ssl = on");
        self.restart();
        data.join("server.crt")
    }

    /// The port that its URLs have.
    pub fn port(&self) -> u16 {
        self.pool.as_ref().map_or(self.port, |it| it.1)
    }

    /// The folder of its Unix socket.
    pub fn sockets(&self) -> &Path {
        self.dir.path()
    }

    /// Writes a file in its data folder.
    pub fn put(&self, name: &str, text: &str) {
        let path = self.dir.path().join("data").join(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        self.give(&path);
    }

    /// Restarts it with these lines of `pg_hba.conf` for every role but `scaca`.
    pub fn admit(&self, lines: &str) {
        self.put(
            "pg_hba.conf",
            &format!("host all scaca 127.0.0.1/32 trust\n{lines}\n"),
        );
        self.restart();
    }

    /// Restarts it as a standby, which answers reads.
    pub fn become_standby(&self) {
        succeed(self.tool("pg_ctl").args(["stop", "-w", "-m", "fast"]));
        self.put("standby.signal", "");
        self.resume();
    }

    /// Puts a PgBouncer with these settings in front of it. Its URLs then lead there.
    pub fn start_pool(&mut self, settings: &str) {
        self.put("users", "\"scaca\" \"\"\n");
        // Another process may take the port first.
        for _ in 0..5 {
            let port = free_port();
            let ini = format!(
                "[databases]\n* = host=127.0.0.1 port={}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
                 listen_port = {port}\nunix_socket_dir =\nauth_type = trust\n\
                 auth_file = data/users\nlogfile = pool.log\n{settings}\n",
                self.port
            );
            self.put("pool.ini", &ini);
            let mut command = self.program(Path::new("/usr/sbin/pgbouncer"));
            let pool = command.args(["-q", "data/pool.ini"]).spawn();
            let (pool, _) = self.pool.insert((pool.expect("Debian's pgbouncer"), port));
            while pool.try_wait().unwrap().is_none() {
                if TcpStream::connect(("127.0.0.1", port)).is_ok() {
                    return;
                }
                thread::sleep(Duration::from_millis(20));
            }
        }
        let log = fs::read_to_string(self.dir.path().join("pool.log"));
        panic!("PgBouncer did not start: {log:?}");
    }

    fn url_of(&self, database: &str) -> String {
        format!("postgres://scaca@127.0.0.1:{}/{database}", self.port())
    }

    fn starter(&self) -> Command {
        let options = format!(
            "-p {} -c listen_addresses=127.0.0.1 -c unix_socket_directories='{}' -c shared_buffers=32MB",
            self.port,
            self.sockets().display()
        );
        let mut command = self.tool("pg_ctl");
        command.args(["start", "-w", "-t", "90", "-l", "log", "-o", &options]);
        command
    }

    fn stopper(&self) -> Command {
        let mut command = self.tool("pg_ctl");
        command.args(["stop", "-w", "-m", "immediate"]);
        command
    }

    fn tool(&self, name: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").expect("Debian's postgresql package");
        let newest = versions.map(|it| it.unwrap().path()).max().unwrap();
        self.program(&newest.join("bin").join(name))
    }

    fn program(&self, path: &Path) -> Command {
        let mut command = Command::new(path);
        command
            .env_clear()
            .env("PGDATA", self.dir.path().join("data"));
        command.current_dir(self.dir.path());
        if let Some((user, group)) = self.user {
            command.uid(user).gid(group);
        }
        command
    }

    fn give(&self, path: &Path) {
        if let Some((user, group)) = self.user {
            chown(path, Some(user), Some(group)).unwrap();
        }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        if let Some((pool, _)) = &mut self.pool {
            let _ = (pool.kill(), pool.wait());
        }
        let _ = self.stopper().output();
    }
}

/// The stopped processes of a server.
pub struct Frozen(Vec<Pid>);

impl Frozen {
    fn add(&mut self, pid: &str) {
        let pid = Pid::from_raw(pid.parse().unwrap()).unwrap();
        if kill_process(pid, Signal::STOP).is_ok() {
            self.0.push(pid);
        }
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        for pid in &self.0 {
            let _ = kill_process(*pid, Signal::CONT);
        }
    }
}

fn id(which: &str) -> u32 {
    let output = succeed(Command::new("id").args([which, "postgres"]));
    String::from_utf8(output.stdout)
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

fn succeed(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{command:?}: {errors}");
    output
}
