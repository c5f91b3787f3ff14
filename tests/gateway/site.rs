//! A gateway in this process, with a mock decision point and an application to guard.

use std::{
    collections::{BTreeMap, HashSet},
    fs,
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    extract::Request,
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use ed25519_dalek::{Signer, SigningKey, pkcs8::DecodePrivateKey};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use http::{HeaderMap, HeaderName, StatusCode, request::Parts};
use jiff::Timestamp;
use parking_lot::Mutex;
use scaca::{
    api::{
        decision::{Access, Cause, Decision, DecisionPoint, Permit, Unavailable, Usage},
        resource::Resource,
        signature::ContentDigest,
    },
    gateway::{self, Gateway, Keys, Settings},
    model::{EntityId, PrivateKey},
    transport::{
        Stop,
        http::{Listener, Options},
    },
};
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::support::{self, PATIENCE};

const RESOURCES: &str = r#"
resource = [
    { name = "docs", folder = "docs", roles = { read = "r", edit = "e" }, methods = { PUT = "edit" } },
    { name = "app", upstream = "APP/base", roles = { read = "r", write = "w" }, methods = { delete = "admin" } },
    { name = "admin", path = "/app/admin", upstream = "APP/base/admin", roles = {} },
    { name = "wiki", roles = { read = "r" } },
    { name = "locked", path = "/wiki/locked", roles = {} },
]"#;

/// Lets Bob do each action that has a role, until the call is hung up.
pub struct Decisions {
    bob: EntityId,
    resources: Vec<Resource>,
    spent: Mutex<HashSet<String>>,
    pub asked: Mutex<Vec<Access>>,
    pub obligations: Mutex<Vec<(String, String)>>,
    /// How long a decision takes.
    pub delay: Mutex<Duration>,
    /// The status of each answer that was recorded.
    pub answers: Mutex<Vec<Option<u16>>>,
    pub watched: AtomicUsize,
    pub hung_up: Stop,
    pub down: Stop,
}

impl DecisionPoint for Decisions {
    fn refresh(&self) {}

    fn decide(&self, access: Access) -> BoxFuture<'_, Result<Decision, Unavailable>> {
        self.asked.lock().push(access.clone());
        let delay = *self.delay.lock();
        Box::pin(async move {
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            if self.down.is_cancelled() {
                return Err(Unavailable("the secret database is gone".into()));
            }
            let resource = self
                .resources
                .iter()
                .find(|it| it.name == access.resource)
                .unwrap();
            let is_member = access.subject == self.bob && !self.hung_up.is_cancelled();
            if !is_member || !resource.roles.contains_key(&access.action) {
                return Ok(Decision::Deny);
            }
            if (access.nonce).is_some_and(|it| !self.spent.lock().insert(it.value)) {
                return Ok(Decision::Replayed);
            }
            Ok(Decision::Permit(Permit {
                name: "bób".into(),
                address: None,
                role: "CompanyA.access".into(),
                attributes: [("CompanyA.pages".into(), "20".parse().unwrap())].into(),
                headers: self.obligations.lock().clone(),
                call: None,
                proof: Vec::new(),
            }))
        })
    }

    fn ended(&self, _: Access, _: Permit) -> BoxFuture<'_, Cause> {
        self.watched.fetch_add(1, Ordering::SeqCst);
        Box::pin(self.hung_up.cancelled().map(|()| Cause::HangUp))
    }

    fn record(&self, _: &Access, _: &Permit, usage: Usage) -> Option<BoxFuture<'static, ()>> {
        self.answers.lock().push(usage.status);
        None
    }

    fn cause_of(&self, _: &str) -> BoxFuture<'_, Option<Cause>> {
        Box::pin(async { None })
    }
}

type Seen = Arc<Mutex<Vec<(Parts, Vec<u8>)>>>;

pub struct Site {
    pub runtime: Runtime,
    pub dir: TempDir,
    pub url: String,
    pub address: SocketAddr,
    pub application: SocketAddr,
    /// The requests that reached the application.
    pub seen: Seen,
    pub decisions: Arc<Decisions>,
    pub bob: SigningKey,
}

impl Site {
    pub fn start() -> Self {
        Self::with("", TempDir::new().unwrap())
    }

    /// `dir` becomes the home of both the gateway and Bob.
    pub fn with(settings: &str, dir: TempDir) -> Self {
        fs::create_dir_all(dir.path().join("docs/sub")).unwrap();
        fs::write(dir.path().join("docs/salary.txt"), "0123456789").unwrap();
        support::output(dir.path(), &["keygen", "bob"]);
        let bob = SigningKey::read_pkcs8_pem_file(dir.path().join("keys/bob.pem")).unwrap();
        let runtime = Runtime::new().unwrap();
        let options = Options::new("application", "127.0.0.1:0".parse().unwrap());
        let listener = runtime
            .block_on(Listener::bind(&options, dir.path()))
            .unwrap();
        let (application, seen) = (listener.address(), Seen::default());
        let resources = resources(&RESOURCES.replace("APP", &listener.url()));
        let log = seen.clone();
        let router = Router::new().fallback(move |request| application_answer(log, request));
        runtime.spawn(listener.serve(router, Stop::new()));
        let settings = format!("listen = '127.0.0.1:0'\n{settings}");
        let gateway = runtime.block_on(bind(&settings, &dir, &resources)).unwrap();
        let (url, address) = (gateway.url().to_owned(), gateway.address());
        let decisions = Arc::new(Decisions {
            bob: id(&bob),
            resources,
            spent: Mutex::default(),
            asked: Mutex::default(),
            obligations: Mutex::default(),
            delay: Mutex::default(),
            answers: Mutex::default(),
            watched: AtomicUsize::new(0),
            hung_up: Stop::new(),
            down: Stop::new(),
        });
        let keys = Keys::derive(&PrivateKey::generate("manager".parse().unwrap()));
        runtime.spawn(gateway.serve(decisions.clone(), keys, Stop::new()));
        Self {
            runtime,
            dir,
            url,
            address,
            application,
            seen,
            decisions,
            bob,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Bob's request, with its target just as given.
    pub fn call(&self, method: &str, target: &str) -> Call {
        Call::new(&self.bob, self.address, method, target)
    }

    pub fn get(&self, target: &str) -> Reply {
        self.call("GET", target).sign().send()
    }

    /// `scaca request` in Bob's home.
    pub fn request(&self, target: &str, flags: &[&str]) -> assert_cmd::Command {
        let mut command = support::scaca(self.dir.path(), &["request"]);
        command
            .arg(format!("{}{target}", self.url))
            .args(flags)
            .current_dir(self.dir.path());
        command
    }

    /// Every value of a header in the application's last request.
    pub fn seen_header(&self, name: &str) -> Vec<String> {
        let seen = self.seen.lock();
        let values = seen.last().unwrap().0.headers.get_all(name).iter();
        values.map(|it| it.to_str().unwrap().to_owned()).collect()
    }
}

pub fn resources(text: &str) -> Vec<Resource> {
    toml::from_str::<BTreeMap<String, _>>(text)
        .unwrap()
        .remove("resource")
        .unwrap()
}

pub async fn bind(
    settings: &str,
    home: &TempDir,
    resources: &[Resource],
) -> Result<Gateway, gateway::Error> {
    let settings: Settings = toml::from_str(settings).unwrap();
    Gateway::bind(&settings, home.path(), resources).await
}

pub fn id(key: &SigningKey) -> EntityId {
    EntityId::from_bytes(key.verifying_key().to_bytes())
}

pub fn stranger() -> SigningKey {
    SigningKey::from_bytes(&[7; 32])
}

async fn application_answer(seen: Seen, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    let body = axum::body::to_bytes(body, usize::MAX)
        .await
        .unwrap_or_default();
    let uri = parts.uri.clone();
    seen.lock().push((parts, body.to_vec()));
    match uri.path() {
        "/base/events" => {
            let first = stream::iter([Ok::<_, io::Error>("first event\n")]);
            Body::from_stream(first.chain(stream::pending())).into_response()
        }
        "/base/poll" => std::future::pending().await,
        "/base/moved" => (StatusCode::FOUND, [("location", uri.query().unwrap())]).into_response(),
        _ => {
            let headers = [
                ("connection", "x-hop"),
                ("x-hop", "1"),
                ("cache-control", "max-age=9"),
            ];
            (headers, uri.to_string()).into_response()
        }
    }
}

/// A request that is written to the socket as it stands, so that it can be wrong.
#[derive(Clone)]
pub struct Call {
    pub key: SigningKey,
    pub to: SocketAddr,
    pub method: String,
    pub target: String,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Call {
    pub fn new(key: &SigningKey, to: SocketAddr, method: &str, target: &str) -> Self {
        let call = Self {
            key: key.clone(),
            to,
            method: method.into(),
            target: target.into(),
            headers: HeaderMap::new(),
            body: Vec::new(),
        };
        call.header("host", &to.to_string())
            .header("connection", "close")
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers
            .insert(name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
        self
    }

    pub fn body(mut self, body: &[u8]) -> Self {
        self.body = body.to_vec();
        self.header("content-length", &body.len().to_string())
    }

    pub fn sign(self) -> Self {
        self.sign_at(Timestamp::now())
    }

    /// Signs by RFC 9421 without the library, whose URLs cannot hold a path that is not normal.
    pub fn sign_at(mut self, now: Timestamp) -> Self {
        let host = self.headers["host"].to_str().unwrap();
        let mut covered = vec![
            ("@method", self.method.clone()),
            ("@target-uri", format!("http://{host}{}", self.target)),
        ];
        if !self.body.is_empty() {
            let digest = ContentDigest::of(&self.body).to_string();
            self = self.header("content-digest", &digest);
            covered.push(("content-digest", digest));
        }
        let (created, nonce) = (now.as_second(), rand::random::<u64>());
        self.sign_over(&covered, &format!(";created={created};nonce=\"{nonce}\""))
    }

    pub fn sign_over(self, covered: &[(&str, String)], parameters: &str) -> Self {
        let names: Vec<_> = covered.iter().map(|it| format!("{:?}", it.0)).collect();
        let input = format!(
            "({}){parameters};keyid=\"{}\"",
            names.join(" "),
            id(&self.key)
        );
        let lines = covered
            .iter()
            .map(|(name, value)| format!("{name:?}: {value}\n"));
        let base = format!(
            "{}\"@signature-params\": {input}",
            lines.collect::<String>()
        );
        let bytes = self.key.sign(base.as_bytes()).to_bytes();
        let text = STANDARD.encode(bytes);
        self.header("signature-input", &format!("s={input}"))
            .header("signature", &format!("s=:{text}:"))
    }

    /// Sends the head alone.
    pub fn open(&self) -> TcpStream {
        let mut stream = TcpStream::connect(self.to).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut head = format!("{} {} HTTP/1.1\r\n", self.method, self.target);
        for (name, value) in &self.headers {
            head += &format!("{name}: {}\r\n", value.to_str().unwrap());
        }
        stream.write_all(format!("{head}\r\n").as_bytes()).unwrap();
        stream
    }

    pub fn send(&self) -> Reply {
        let mut stream = self.open();
        stream.write_all(&self.body).unwrap();
        Reply::read(stream)
    }
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Reply {
    pub fn read(mut stream: TcpStream) -> Self {
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Self {
            status: head[9..12].parse().unwrap(),
            head: head.into(),
            body: body.into(),
        }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|it| it.split_once(": "));
        headers
            .find(|it| it.0.eq_ignore_ascii_case(name))
            .map(|it| it.1)
    }

    #[track_caller]
    pub fn is(&self, status: u16, text: &str) {
        assert!(
            self.status == status && self.body.contains(text),
            "{self:?}"
        );
    }
}
