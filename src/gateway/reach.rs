//! What a request to an application touches beside its own path: a WebDAV `Destination`, and the
//! resources inside a collection. Each is judged as a request of its own would be.

use std::sync::LazyLock;

use http::{HeaderMap, HeaderName, Method, request::Parts};
use regex::Regex;
use url::{Position, Url};

use super::{path::NormalPath, refusal::Refusal, route::Route, routes::Site, upstream::Mount};

const DESTINATION: HeaderName = HeaderName::from_static("destination");
const IF: HeaderName = HeaderName::from_static("if");
/// More URLs than this in an `If` are refused.
const MAX_CONDITIONS: usize = 16;

/// One more access that a request needs.
pub(super) struct Touch<'a> {
    pub route: &'a Route,
    pub path: NormalPath,
    pub action: &'a str,
}

pub(super) struct Reach<'a> {
    pub touches: Vec<Touch<'a>>,
    site: &'a Site,
    /// The origin that the requester used.
    origin: &'a str,
    own: Mount<'a>,
}

pub(super) fn mount(route: &Route) -> Option<Mount<'_>> {
    let (prefix, base) = (&route.prefix, &route.upstream()?.base);
    Some(Mount { prefix, base })
}

impl<'a> Reach<'a> {
    pub fn new(site: &'a Site, origin: &'a str, own: Mount<'a>) -> Self {
        Self {
            touches: Vec::new(),
            site,
            origin,
            own,
        }
    }

    /// Notes what the request touches, and puts the application's URLs in `headers`.
    pub fn follow(
        &mut self,
        request: &Parts,
        path: &NormalPath,
        headers: &mut HeaderMap,
    ) -> Result<(), Refusal> {
        let (method, is) = (&request.method, |name: &str, value: &str| {
            let mut values = request.headers.get_all(name).iter().peekable();
            values.peek().is_some() && values.all(|it| it == value)
        });
        let is_shallow = is("depth", "0") || is("depth", "1");
        match method.as_str() {
            "COPY" => self.touch_all(path, &[method, &Method::GET])?,
            "MOVE" => self.touch_all(path, &[method, &Method::GET, &Method::DELETE])?,
            "DELETE" => self.touch_all(path, &[method])?,
            "LOCK" | "PROPFIND" if !is_shallow => self.touch_all(path, &[method])?,
            // Their bodies can name any path of the server.
            "REPORT" | "SEARCH" | "BIND" | "REBIND" | "UNBIND" => {
                self.touch_inside(&[], &[method])?
            }
            _ => {}
        }
        let methods = [method, &Method::PUT, &Method::DELETE];
        let methods = &methods[..if is("overwrite", "F") { 2 } else { 3 }];
        self.map(headers, DESTINATION, |it, text| {
            let (path, url) = it.locate(text)?;
            it.touch_all(&path, methods).map(|()| url)
        })?;
        self.map(headers, IF, |it, text| it.conditions(text, method))?;
        if !self.touches.is_empty() {
            let own = (path, self.site.find(path)?.action(method)?);
            self.touches.retain(|it| (&it.path, it.action) != own);
        }
        Ok(())
    }

    fn map(
        &mut self,
        headers: &mut HeaderMap,
        name: HeaderName,
        change: impl FnOnce(&mut Self, &str) -> Result<String, Refusal>,
    ) -> Result<(), Refusal> {
        let malformed = || Refusal::Path("Destination or If is not one line of ASCII");
        let text = match Vec::from_iter(headers.get_all(&name))[..] {
            [] => return Ok(()),
            [one] => one.to_str().map_err(|_| malformed())?.to_owned(),
            _ => return Err(malformed()),
        };
        headers.insert(
            name,
            change(self, &text)?.try_into().map_err(|_| malformed())?,
        );
        Ok(())
    }

    /// In an `If`, the URLs stand outside the parentheses (RFC 4918 section 10.4.2).
    fn conditions(&mut self, text: &str, method: &Method) -> Result<String, Refusal> {
        static PART: LazyLock<Regex> = LazyLock::new(|| {
            let part = r#"^\s*(?:<([^<>\s]*)>|\((?:\s|Not|<[^<>()\s]*>|\[[^\[\]<>()]*\])*\))\s*"#;
            Regex::new(part).expect("the pattern is a constant")
        });
        let (mut rest, mut parts, mut count) = (text, Vec::new(), 0);
        while !rest.is_empty() {
            let part = PART.captures(rest).filter(|_| count <= MAX_CONDITIONS);
            let part = part.ok_or(Refusal::Path("If is malformed, or names over 16 URLs"))?;
            parts.push(match part.get(1) {
                Some(url) => {
                    let (path, url) = self.locate(url.as_str())?;
                    self.touch(self.site.find(&path)?, &path, &[method])?;
                    count += 1;
                    format!("<{url}>")
                }
                None => part[0].trim().to_owned(),
            });
            rest = &rest[part[0].len()..];
        }
        Ok(parts.join(" "))
    }

    /// The path that a URL in a header names at the gateway, and its URL at the same application.
    fn locate(&self, text: &str) -> Result<(NormalPath, String), Refusal> {
        let url = Url::parse(self.origin).and_then(|it| it.join(text)).ok();
        let url = url.filter(|it| it.origin().ascii_serialization() == self.origin);
        let path = NormalPath::resolve(url.ok_or(Refusal::Denied)?.path())?;
        let mount = mount(self.site.find(&path)?).filter(|it| self.own.is_served_by(it.base));
        let inward = mount.ok_or(Refusal::Denied)?.inward(&path);
        // A path stays a path, which is right whatever host the application is told.
        let server = match text.starts_with('/') && !text.starts_with("//") {
            true => "",
            false if self.site.find(&path)?.resource.preserve_host == Some(true) => self.origin,
            false => &self.own.base[..Position::BeforePath],
        };
        Ok((path, format!("{server}{inward}")))
    }

    /// A path, and all that is inside it.
    fn touch_all(&mut self, path: &NormalPath, methods: &[&Method]) -> Result<(), Refusal> {
        self.touch(self.site.find(path)?, path, methods)?;
        self.touch_inside(&path.lenient(), methods)
    }

    fn touch_inside(&mut self, path: &[String], methods: &[&Method]) -> Result<(), Refusal> {
        let (site, own) = (self.site, self.own);
        let is_inside = |it: &&Route| {
            it.lenient_prefix.starts_with(path)
                && it.prefix != *own.prefix
                && mount(it).is_some_and(|it| own.is_served_by(it.base))
        };
        (site.routes().filter(is_inside)).try_for_each(|it| self.touch(it, &it.prefix, methods))
    }

    fn touch(
        &mut self,
        route: &'a Route,
        path: &NormalPath,
        methods: &[&Method],
    ) -> Result<(), Refusal> {
        for method in methods {
            let (path, action) = (path.clone(), route.action(method)?);
            if !(self.touches.iter()).any(|it| (&it.path, it.action) == (&path, action)) {
                self.touches.push(Touch {
                    route,
                    path,
                    action,
                });
            }
        }
        Ok(())
    }
}
