//! What a sharer offers: one file, one folder or one port on loopback. Whatever the gateway asks
//! for, nothing else is reached.

use std::{
    fs, io,
    net::{Ipv4Addr, Ipv6Addr},
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use futures_util::future::BoxFuture;
use http::{HeaderValue, request::Parts};
use tokio::net::TcpStream;
use unicode_normalization::UnicodeNormalization;

use super::error::Error;
use crate::{
    api::{directory::ServiceName, share::Proposal},
    gateway::{
        folder::{Folder, Place, listing::Reader},
        isolation::{Isolation, OwnPage},
        page,
        path::{self, NormalPath},
        refusal::Refusal,
        upload::Upload,
    },
    home::Home,
    transport::socket,
};

/// An uploaded script would act as whoever opened it.
const UPLOADED: HeaderValue =
    HeaderValue::from_static("sandbox allow-downloads allow-popups allow-same-origin");

pub struct Local(pub(super) Kind);

pub(super) enum Kind {
    Files(Files),
    Port(u16),
}

pub(super) struct Files {
    folder: Folder,
    /// The file or the folder, without any link in its path.
    path: PathBuf,
    /// The name of the only file to serve.
    only: Option<String>,
    upload: Option<u64>,
}

impl Local {
    /// A file or a folder that holds none of the home's secrets. With `upload`, a folder takes new
    /// files of at most that many bytes.
    pub fn path(home: &Home, named: &Path, upload: Option<u64>) -> Result<Self, Error> {
        let refuse = |why: &dyn ToString| Error::Path {
            path: named.to_owned(),
            why: why.to_string(),
        };
        let path = named.canonicalize().map_err(|it| refuse(&it))?;
        let mut secrets = secrets(home)?.into_iter();
        if let Some(secret) = secrets.find(|it| it.starts_with(&path) || path.starts_with(it)) {
            let secret = secret.display();
            return Err(refuse(&format!(
                "that would give away {secret}, one of the home's secrets; share a file or a folder apart from it"
            )));
        }
        let name = path.file_name().and_then(|it| it.to_str());
        let (root, only) = match (path.parent(), name) {
            _ if path.is_dir() => (&*path, None),
            _ if !path.is_file() => return Err(refuse(&"it is neither a file nor a folder")),
            _ if upload.is_some() => return Err(refuse(&"only a folder can take uploads")),
            (Some(parent), Some(name)) if path::is_nameable(name) => {
                fs::File::open(&path).map_err(|it| refuse(&it))?;
                (parent, Some(name.to_owned()))
            }
            _ => return Err(refuse(&"its name cannot stand in a URL; rename it")),
        };
        // The home is left out, since it may lie beside a file that is shared alone.
        let folder = Folder::new(Path::new(""), root).map_err(|it| refuse(&it))?;
        Ok(Self(Kind::Files(Files {
            folder,
            path,
            only,
            upload,
        })))
    }

    /// A web server that is listening on loopback now.
    pub async fn port(port: u16) -> Result<Self, Error> {
        connect(port).await?;
        Ok(Self(Kind::Port(port)))
    }

    /// An offer of it to everyone on the call, under the file's or the folder's own name.
    pub fn proposal(&self) -> Result<Proposal, crate::model::Error> {
        let (name, file, port, upload) = match &self.0 {
            Kind::Port(port) => (format!("port-{port}"), None, Some(*port), None),
            Kind::Files(it) => {
                let name = it.path.file_name().unwrap_or_default().to_string_lossy();
                (name.into_owned(), it.only.clone(), None, it.upload)
            }
        };
        let name = String::from_iter(name.nfc());
        Ok(Proposal {
            name: ServiceName::escaping(if name.is_empty() { "share" } else { &name })?,
            with: None,
            call: None,
            file,
            port,
            upload,
        })
    }
}

pub(super) async fn connect(port: u16) -> Result<TcpStream, Error> {
    let stream = match TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await {
        Ok(stream) => Ok(stream),
        Err(cause) => TcpStream::connect((Ipv6Addr::LOCALHOST, port))
            .await
            .or(Err(cause)),
    };
    (stream.inspect(socket::tune)).map_err(|cause| Error::Port { port, cause })
}

impl Files {
    pub async fn answer(&self, prefix: &NormalPath, request: &Parts, body: Body) -> Response {
        let answer = self.serve(prefix, request, body).await;
        let mut answer = answer.unwrap_or_else(IntoResponse::into_response);
        if self.upload.is_some() && answer.extensions().get::<OwnPage>().is_none() {
            Isolation::Sandbox(UPLOADED).apply(answer.headers_mut());
        }
        answer
    }

    async fn serve(
        &self,
        prefix: &NormalPath,
        request: &Parts,
        body: Body,
    ) -> Result<Response, Refusal> {
        let path = NormalPath::resolve(request.uri.path())?;
        let inside = (path.segments().strip_prefix(prefix.segments())).ok_or(Refusal::NotFound)?;
        // What has been replaced by a link could lead anywhere.
        let is_itself = self.path.canonicalize().is_ok_and(|it| it == self.path);
        match (&self.only, inside) {
            _ if !is_itself => return Err(Refusal::NotFound),
            (None, _) => {}
            (Some(only), [name]) if name == only && self.path.is_file() => {}
            (Some(only), []) => {
                let file = format!("{}/{}", prefix.encoded(), path::encode(only));
                return Ok(page::go_to(&file));
            }
            (Some(_), _) => return Err(Refusal::NotFound),
        }
        let place = Place {
            path: &path,
            prefix,
            writable: self.upload.is_some(),
            sandbox: !prefix.segments().is_empty(),
        };
        let upload = Upload::begin(body, None, self.upload.unwrap_or(0)).await?;
        let (mut request, reader) = (request.clone(), Arc::new(Anyone(self.upload)));
        request.extensions.insert::<Arc<dyn Reader>>(reader);
        self.folder.serve(&request, &place, upload).await
    }
}

/// The reader of a listing that is written here, as an older gateway needs it. Only a gateway can
/// tell one from another.
struct Anyone(Option<u64>);

impl Reader for Anyone {
    fn resource(&self, _: &Parts) -> Option<String> {
        None
    }

    fn upload_limit<'a>(&'a self, _: &'a Parts) -> BoxFuture<'a, Option<u64>> {
        Box::pin(std::future::ready(self.0))
    }
}

/// Where the home's keys, tokens, passwords and wallet really are.
fn secrets(home: &Home) -> Result<Vec<PathBuf>, Error> {
    let config = home.config()?;
    let names = ["keys", "tokens", "wallet.db", "wallet.db-wal"];
    let mut paths = Vec::from_iter(names.map(|it| home.dir().join(it)));
    let keys = fs::read_dir(home.dir().join("keys")).into_iter().flatten();
    paths.extend(keys.filter_map(io::Result::ok).map(|it| it.path()));
    paths.push(config.path().to_owned());
    paths.extend(config.user()?.and_then(|it| it.password_file));
    Ok(Vec::from_iter(
        paths.iter().filter_map(|it| it.canonicalize().ok()),
    ))
}
