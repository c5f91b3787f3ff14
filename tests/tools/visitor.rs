//! A browser without a screen, and an application for it to visit.

use std::{
    collections::{BTreeMap, HashMap},
    fs,
    io::Write,
    net::TcpStream,
    sync::Arc,
};

use axum::{Router, extract::Request, response::IntoResponse};
use http::{Method, StatusCode, request::Parts};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use scaca::transport::{
    Stop,
    http::{Listener, Options},
};
use tokio::runtime::Runtime;
use tungstenite::{WebSocket, client::IntoClientRequest, handshake::derive_accept_key};
use url::Url;

use crate::support::{
    PATIENCE,
    lab::Lab,
    page::{Page, client_builder, exchange},
};

/// Adds a web application to CompanyA, on a host of its own, and gives its origin.
pub fn add_application(lab: &Lab, name: &str, upstream: &str, roles: &str) -> String {
    let settings = fs::File::options()
        .append(true)
        .open(lab.home("a").join("scaca.toml"));
    let resource = format!(
        "\n[[resource]]\nname = '{name}'\nhost = '{name}.localhost'\nupstream = '{upstream}'\nroles = {{ {roles} }}\n"
    );
    settings.unwrap().write_all(resource.as_bytes()).unwrap();
    gateway(lab).replace("127.0.0.1", &format!("{name}.localhost"))
}

pub const FULL_USE: &str = "read = 'CompanyA.access', write = 'CompanyA.access'";

pub fn gateway(lab: &Lab) -> String {
    lab.get("A_DOC").replace("/documents/salary.txt", "")
}

/// Bob's link to a service, a URL, or a gateway's page.
pub fn link_to(lab: &Lab, what: &str) -> String {
    let link = lab.output("bob", &["request", "--browser", what]);
    link.trim().to_owned()
}

/// Keeps every request. It serves a page with a cookie, or a WebSocket that says "hi".
pub struct Application {
    pub url: String,
    pub seen: Arc<Mutex<Vec<Parts>>>,
    _runtime: Runtime,
}

impl Application {
    pub fn start() -> Self {
        let runtime = Runtime::new().unwrap();
        let options = Options::new("application", "127.0.0.1:0".parse().unwrap());
        let listener = runtime.block_on(Listener::bind(&options, ".".as_ref()));
        let (listener, seen) = (listener.unwrap(), Arc::<Mutex<Vec<_>>>::default());
        let (url, log) = (listener.url(), seen.clone());
        let answer = async move |mut request: Request| {
            let upgrade = hyper::upgrade::on(&mut request);
            let key = request.headers().get("sec-websocket-key").cloned();
            log.lock().push(request.into_parts().0);
            let Some(key) = key else {
                let headers = [
                    ("content-type", "text/html"),
                    ("set-cookie", "own=1; Domain=localhost"),
                ];
                return (headers, "<p>the application</p>").into_response();
            };
            tokio::spawn(async {
                let mut socket = TokioIo::new(upgrade.await.unwrap());
                tokio::io::copy(&mut &b"\x81\x02hi"[..], &mut socket).await?;
                tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
            });
            let headers = [
                ("connection", "upgrade".into()),
                ("upgrade", "websocket".into()),
                ("sec-websocket-accept", derive_accept_key(key.as_bytes())),
            ];
            (StatusCode::SWITCHING_PROTOCOLS, headers).into_response()
        };
        runtime.spawn(listener.serve(Router::new().fallback(answer), Stop::new()));
        Self {
            url,
            seen,
            _runtime: runtime,
        }
    }

    /// A header of the last request.
    pub fn header(&self, name: &str) -> String {
        let seen = self.seen.lock();
        let value = seen.last().unwrap().headers.get(name);
        value.map_or("", |it| it.to_str().unwrap()).to_owned()
    }
}

#[derive(Default, Clone)]
pub struct Visitor {
    /// By host, and then by name.
    pub cookies: HashMap<String, BTreeMap<String, String>>,
}

impl Visitor {
    pub fn signed_in(link: &str) -> Self {
        let mut visitor = Self::default();
        assert_eq!(visitor.send(Method::POST, link, &[], "").status, 303);
        visitor
    }

    /// Follows redirects.
    pub fn open(&mut self, url: &str) -> Page {
        let mut page = self.send(Method::GET, url, &[], "");
        for _ in 0..5 {
            if let Some(next) = page.next() {
                page = self.send(Method::GET, &next, &[], "");
            }
        }
        page
    }

    pub fn send(&mut self, method: Method, url: &str, with: &[(&str, &str)], form: &str) -> Page {
        let url = Url::parse(url).unwrap();
        let host = url.host_str().unwrap().to_owned();
        let client = client_builder().resolve(&host, ([127, 0, 0, 1], 0).into());
        let mut request = (client.build().unwrap().request(method, url))
            .header("accept", "text/html")
            .header("cookie", self.cookie(&host))
            .header("content-type", "application/x-www-form-urlencoded");
        for (name, value) in with {
            request = request.header(*name, *value);
        }
        let page = exchange(request.body(form.to_owned()));
        for set in page.headers.get_all("set-cookie") {
            let pair = set.to_str().unwrap().split(';').next().unwrap();
            let (name, value) = pair.split_once('=').unwrap();
            let jar = self.cookies.entry(host.clone()).or_default();
            jar.insert(name.into(), value.into());
        }
        page
    }

    /// A WebSocket to `site` from a page of `origin`, or the status that refused it.
    pub fn socket(&self, site: &str, origin: Option<&str>) -> Result<WebSocket<TcpStream>, u16> {
        let url = Url::parse(&site.replace("http:", "ws:")).unwrap();
        let mut request = url.as_str().into_client_request().unwrap();
        let cookie = self.cookie(url.host_str().unwrap());
        for (name, value) in [("cookie", Some(&*cookie)), ("origin", origin)] {
            let header = value.map(|it| (http::HeaderName::from_static(name), it.parse().unwrap()));
            request.headers_mut().extend(header);
        }
        let stream = TcpStream::connect(("127.0.0.1", url.port().unwrap())).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        match tungstenite::client(request, stream) {
            Ok((socket, _)) => Ok(socket),
            Err(tungstenite::HandshakeError::Failure(tungstenite::Error::Http(answer))) => {
                Err(answer.status().as_u16())
            }
            Err(other) => panic!("{other}"),
        }
    }

    fn cookie(&self, host: &str) -> String {
        let pairs = self.cookies.get(host).into_iter().flatten();
        Vec::from_iter(pairs.map(|(name, value)| format!("{name}={value}"))).join("; ")
    }
}
