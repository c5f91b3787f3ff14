//! Alice with things to share, and Bob's connections to them.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    path::PathBuf,
};

use assert_cmd::assert::Assert;
use http::{HeaderMap, Method};
use jiff::Timestamp;
use scaca::{api::signature::sign, home::Home};
use serde_json::Value;
use url::{Position, Url};

use crate::{
    support::{PATIENCE, Process, eventually, lab::Lab},
    visitor::Visitor,
};

pub struct Desk {
    pub lab: Lab,
}

/// A running `scaca share`.
pub struct Share {
    pub process: Process,
    pub url: String,
}

/// A signed GET of Bob's whose head has been read, and whose body waits.
pub struct Download {
    pub head: String,
    pub stream: TcpStream,
    gateway: String,
}

impl Desk {
    /// Her files lie beside her home, as they would in `~`.
    pub fn at(lab: Lab) -> Self {
        let desk = Self { lab };
        fs::create_dir(desk.path("logs")).unwrap();
        for name in ["report.txt", "diary.txt", "logs/app.log"] {
            fs::write(desk.path(name), format!("all of {name}")).unwrap();
        }
        let film = File::create(desk.path("film")).unwrap();
        film.set_len(64 << 30).unwrap();
        desk
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.lab.dir().join(name)
    }

    pub fn run(&self, whose: &str, line: &str) -> Assert {
        let mut command = self.lab.scaca(whose, &Vec::from_iter(line.split(' ')));
        command.current_dir(self.lab.dir()).assert()
    }

    pub fn share(&self, line: &str) -> Share {
        let args = Vec::from_iter(["share"].into_iter().chain(line.split(' ')));
        let mut command = crate::support::command(&self.lab.home("alice"), &args);
        command.current_dir(self.lab.dir());
        let mut process = Process::start(command);
        let url = process.wait_for("http://");
        Share { process, url }
    }

    pub fn list(&self, user: &str) -> String {
        self.lab.output(user, &["request", "--list"])
    }

    pub fn can_get(&self, user: &str, url: &str) -> bool {
        let run = self.run(user, &format!("request {url}"));
        let run = run.get_output();
        assert!(matches!(run.status.code(), Some(0 | 1)), "{run:?}");
        run.status.success()
    }

    /// CompanyA's records of this kind about offers.
    pub fn records(&self, kind: &str) -> Vec<Value> {
        let all = self.lab.output("a", &["--json", "audit", "--kind", kind]);
        let mut all: Vec<Value> = serde_json::from_str(&all).unwrap();
        all.retain(|it| it["what"].as_str().unwrap().contains("share:"));
        all
    }

    pub fn record(&self, kind: &str, fits: impl Fn(&Value) -> bool) -> Value {
        eventually(kind, || self.records(kind).into_iter().find(&fits))
    }

    pub fn download(&self, url: &str) -> Download {
        self.get(url, "connection: close")
    }

    pub fn get(&self, url: &str, more: &str) -> Download {
        let (url, mut headers) = (Url::parse(url).unwrap(), HeaderMap::new());
        let key = Home::open(self.lab.home("bob")).unwrap().user_key();
        let (key, now, nonce) = (key.unwrap(), Timestamp::now(), rand::random());
        sign(&Method::GET, &url, &mut headers, None, &key, now, nonce).unwrap();
        let (host, path) = (url.authority(), &url[Position::BeforePath..]);
        let mut request = format!("GET {path} HTTP/1.1\r\nhost: {host}\r\n{more}\r\n");
        for (name, value) in &headers {
            request += &format!("{name}: {}\r\n", value.to_str().unwrap());
        }
        let gateway = format!("127.0.0.1:{}", url.port().unwrap());
        let mut stream = TcpStream::connect(&gateway).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all((request + "\r\n").as_bytes()).unwrap();
        let (mut head, mut byte) = (String::new(), [0]);
        while !head.ends_with("\r\n\r\n") {
            stream.read_exact(&mut byte).unwrap();
            head.push(byte[0].into());
        }
        Download {
            head,
            stream,
            gateway,
        }
    }
}

impl Share {
    #[track_caller]
    pub fn ends(mut self, code: i32, words: &str) {
        let (status, log) = (self.process.wait(), self.process.log());
        assert!(
            status.code() == Some(code) && log.contains(words),
            "{status}: {log}"
        );
    }
}

impl Download {
    pub fn status(&self) -> &str {
        &self.head[9..12]
    }

    /// Reads a part of a long body.
    pub fn flows(mut self) -> Self {
        assert_eq!(self.status(), "200");
        self.stream.read_exact(&mut vec![0; 4 << 20]).unwrap();
        self
    }

    /// The cause that the gateway gives for a download that it resets.
    pub fn cut(mut self) -> String {
        let read = std::io::copy(&mut (&mut self.stream).take(1 << 30), &mut std::io::sink());
        assert_eq!(
            read.unwrap_err().kind(),
            std::io::ErrorKind::ConnectionReset
        );
        let mut lines = self.head.lines();
        let grant = lines.find_map(|it| it.strip_prefix("scaca-grant: "));
        let url = format!("http://{}/.scaca/ended/{}", self.gateway, grant.unwrap());
        let ending: Value = serde_json::from_str(&Visitor::default().open(&url).text).unwrap();
        ending["cause"].as_str().unwrap().to_owned()
    }
}
