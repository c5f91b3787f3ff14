//! `scaca sdp-inject`.

use std::{borrow::Cow, io::Write, path::PathBuf};

use jiff::Timestamp;
use scaca::{
    home::Home,
    model::{Address, Announcement, Binding, Endpoint, Name},
    sdp::{self, Style},
    sip::{Message, NameAddr},
};
use serde_json::{Value, json};

use crate::{
    outcome::{Error, Exit, Result},
    shell::{self, Shell, Stdout},
};

const MAX_INPUT: u64 = 16 << 20;

/// Add, read or remove the announcement in SDP or a SIP message
///
/// Every other byte stays as it came, but for Content-Length. Only --as needs a home.
#[derive(clap::Args)]
#[command(after_long_help = AFTER_HELP)]
#[command(group = clap::ArgGroup::new("action").required(true))]
pub struct Args {
    /// Bare SDP, or a whole SIP message
    #[arg(default_value = "-")]
    file: PathBuf,
    /// Announce this manager, in place of any announcement that is there
    #[arg(long, value_name = "HOST:PORT", group = "action")]
    manager: Option<Endpoint>,
    /// Announce this service directory too
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = READING)]
    directory: Option<Endpoint>,
    /// Say where the credential is
    #[arg(long, value_name = "URI", conflicts_with_all = READING, value_parser = credential)]
    credential: Option<String>,
    /// attribute for one a=drbac: line, or media for the thesis's k= and m= lines
    #[arg(long, default_value_t, conflicts_with_all = READING)]
    style: Style,
    /// Sign it with this key for the message's call: a request as its caller, a response as its callee
    #[arg(long = "as", value_name = "NAME", conflicts_with_all = READING)]
    key: Option<Name>,
    /// With --as: the signer's own address, where From or To names an alias or a forwarder
    #[arg(long, value_name = "ADDRESS", requires = "key", conflicts_with_all = READING)]
    user: Option<Address>,
    /// Remove the announcement
    #[arg(long, group = "action")]
    strip: bool,
    /// Print the announcement, and the message's Call-ID, tags and branch
    #[arg(long, group = "action")]
    extract: bool,
}

const READING: [&str; 2] = ["strip", "extract"];

const AFTER_HELP: &str = "\
Examples:
  scaca sdp-inject --manager a.example:8900 offer.sdp
  scaca sdp-inject --manager a.example:8900 --directory a.example:427 --as alice invite.sip
  scaca sdp-inject --extract --json invite.sip
  scaca sdp-inject --strip < invite.sip";

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        let bytes = shell::read_input(&self.file, MAX_INPUT)?;
        if self.strip && bytes.is_empty() {
            return Ok(Exit::Yes);
        }
        let place = shell::input_name(&self.file);
        let input = Input::read(&bytes).map_err(|error| error.at(&place))?;
        if self.extract {
            let fields = input.fields().map_err(|error| error.at(&place))?;
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            let lines = present.map(|(name, value)| format!("{name}: {}", plain(value)));
            let none = fields[0].1.is_null().then(|| "no announcement".to_owned());
            let object: serde_json::Map<_, _> = fields
                .iter()
                .map(|it| (it.0.into(), it.1.clone()))
                .collect();
            shell.print(&object, none.into_iter().chain(lines))?;
            return Ok(Exit::Yes);
        }
        let body = match self.manager {
            None => sdp::strip(input.content_type(), input.body()),
            Some(manager) => {
                let mut announcement = Announcement::new(manager);
                (announcement.directory, announcement.credential) =
                    (self.directory, self.credential);
                announcement.user = self.user;
                if let Some(name) = &self.key {
                    let binding = input.binding().map_err(|error| error.at(&place))?;
                    let key = Home::open(shell.home_dir()?)?.key(name)?;
                    announcement = announcement.sign(&binding, key.id(), &key, Timestamp::now());
                }
                // What could not be read back is not written.
                announcement.to_string().parse::<Announcement>()?;
                let hint =
                    "give SDP that begins with v=0, or an INVITE, 200 or ACK that carries some";
                let body = sdp::inject(
                    input.content_type(),
                    input.body(),
                    &announcement,
                    self.style,
                );
                body.map_err(|error| match error {
                    sdp::Error::NoSdp => Error::new(error).at(&place).hint(hint),
                    _ => Error::new(error).at(&place),
                })?
                .into()
            }
        };
        let mut out = Stdout::new();
        match (&input, body) {
            (_, Cow::Borrowed(_)) => out.write_all(&bytes)?,
            (Input::Sdp(_), body) => out.write_all(&body)?,
            (Input::Sip(message), body) => out.write_all(&message.with_body(&body))?,
        }
        out.flush()?;
        Ok(Exit::Yes)
    }
}

enum Input<'a> {
    Sdp(Cow<'a, [u8]>),
    Sip(Message),
}

impl<'a> Input<'a> {
    fn read(bytes: &'a [u8]) -> Result<Self> {
        if bytes.trim_ascii().is_empty() {
            return Err(Error::new("it is empty").hint("give SDP or a SIP message"));
        }
        // Some editors save UTF-16. Its line ends are kept, since Content-Length counts them.
        let wide = match bytes {
            [0xff, 0xfe, ..] | [1..=255, 0, ..] => Some(encoding_rs::UTF_16LE),
            [0xfe, 0xff, ..] | [0, 1..=255, ..] => Some(encoding_rs::UTF_16BE),
            _ => None,
        };
        let bytes: Cow<'_, [u8]> = wide.map_or(bytes.into(), |it| {
            it.decode(bytes).0.into_owned().into_bytes().into()
        });
        if sdp::is_description(&bytes) {
            return Ok(Self::Sdp(bytes));
        }
        let (message, fault) = Message::salvage(bytes.into_owned());
        let is_sip = message.status().is_some() || message.header("Via").is_some();
        match fault {
            None if cuts_its_sdp(&message) => {
                Err(Error::new("the SDP goes on past Content-Length")
                    .hint("mend that header, or remove it"))
            }
            None => Ok(Self::Sip(message)),
            Some(fault) if has_returns_for_line_ends(message.bytes()) => Err(Error::new(fault)
                .hint("SIP allows no bare CR above the body; end those lines with CRLF")),
            Some(fault) if is_sip => Err(Error::new(fault)
                .hint("give the whole message as it was sent, with its own line ends")),
            Some(fault) => {
                Err(Error::new(fault).hint("give a SIP message, or SDP that begins with v=0"))
            }
        }
    }

    fn message(&self) -> Option<&Message> {
        match self {
            Self::Sdp(_) => None,
            Self::Sip(message) => Some(message),
        }
    }

    fn content_type(&self) -> &str {
        self.message()
            .and_then(Message::content_type)
            .unwrap_or_default()
    }

    fn body(&self) -> &[u8] {
        match self {
            Self::Sdp(bytes) => bytes,
            Self::Sip(message) => message.body(),
        }
    }

    /// The call as a request's sender names it, or as a response's does.
    fn binding(&self) -> Result<Binding> {
        let Some(message) = self.message() else {
            return Err(
                Error::new("bare SDP names no call to sign for").hint("give the whole SIP message")
            );
        };
        let lacks = |what| Error::new(format!("it has no {what}, which a seal covers"));
        let address = |who: Option<NameAddr<'_>>, what| {
            who.and_then(|it| it.uri.address())
                .ok_or_else(|| lacks(what))
        };
        Ok(Binding {
            call_id: message.call_id().ok_or_else(|| lacks("Call-ID"))?.parse()?,
            caller: address(message.from(), "user in From")?,
            callee: address(message.to(), "user in To")?,
            from_tag: message
                .from_tag()
                .ok_or_else(|| lacks("From tag"))?
                .parse()?,
            to_tag: match message.is_request() {
                true => None,
                false => Some(message.to_tag().ok_or_else(|| lacks("To tag"))?.parse()?),
            },
        })
    }

    fn fields(&self) -> Result<Vec<(&'static str, Value)>> {
        let found = sdp::extract(self.content_type(), self.body())?;
        let announcement = found.as_ref().map(sdp::Found::parse).transpose()?;
        let announcement = announcement.as_ref();
        let seal = announcement.and_then(|it| it.seal);
        let verified = announcement
            .filter(|_| seal.is_some())
            .map(|it| self.verifies(it));
        let message = self.message();
        let mut fields = vec![
            ("manager", json!(announcement.map(|it| &it.manager))),
            ("directory", json!(announcement.map(|it| &it.directory))),
            ("credential", json!(announcement.map(|it| &it.credential))),
            ("conference", json!(announcement.map(|it| &it.conference))),
            ("style", json!(found.map(|it| it.style))),
            ("key", json!(seal.map(|it| it.key))),
            ("signer", json!(seal.map(|it| it.signer))),
            ("signed_at", json!(seal.map(|it| it.at))),
            ("verified", json!(verified)),
            ("call_id", json!(message.and_then(Message::call_id))),
            ("from_tag", json!(message.and_then(Message::from_tag))),
            ("to_tag", json!(message.and_then(Message::to_tag))),
            ("branch", json!(message.and_then(|it| it.via()?.branch()))),
        ];
        let user = announcement.and_then(|it| it.user.as_ref());
        fields.extend(user.map(|it| ("user", json!(it))));
        Ok(fields)
    }

    fn verifies(&self, announcement: &Announcement) -> bool {
        let Ok(binding) = self.binding() else {
            return false;
        };
        // In a callee's own re-INVITE, and in the answer to it, From and To have changed places.
        let turned = || {
            let in_reply = binding.to_tag.is_some();
            Some(Binding {
                call_id: binding.call_id.clone(),
                caller: binding.callee.clone(),
                callee: binding.caller.clone(),
                from_tag: self.message()?.to_tag()?.parse().ok()?,
                to_tag: (!in_reply).then(|| binding.from_tag.clone()),
            })
        };
        turned()
            .iter()
            .chain([&binding])
            .any(|it| announcement.verify(it).is_some())
    }
}

/// Other bytes may follow a message (RFC 3261 section 18.3). More SDP shows a wrong length, behind
/// which an announcement would go unseen.
fn cuts_its_sdp(message: &Message) -> bool {
    let (all, body) = (message.bytes(), message.body());
    let rest = &all[body.as_ptr_range().end.addr() - all.as_ptr().addr()..];
    let in_a_line = sdp::is_description(body) && !matches!(body, [.., b'\r' | b'\n']);
    match rest.trim_ascii_start() {
        [b'a'..=b'z', b'=', ..] => true,
        more => in_a_line && !more.is_empty() && more.len() == rest.len(),
    }
}

/// Whether a SIP start line ends in a bare CR.
fn has_returns_for_line_ends(bytes: &[u8]) -> bool {
    let mut lines = bytes.trim_ascii_start().split(|byte| *byte == b'\n');
    let first = lines.next().unwrap_or_default().trim_ascii_end();
    first.contains(&b'\r') && first.windows(7).any(|it| it == b"SIP/2.0")
}

fn credential(uri: &str) -> std::result::Result<String, &'static str> {
    if uri.trim().is_empty() || uri.contains(char::is_control) {
        return Err("write a URI on one line, as in https://a.example/alice.xml");
    }
    Ok(uri.to_owned())
}

/// A string without its quotes, unless it holds something that a terminal would act on.
fn plain(value: &Value) -> String {
    match value.as_str() {
        Some(text) if text.contains(char::is_control) => format!("{text:?}"),
        Some(text) => text.to_owned(),
        None => value.to_string(),
    }
}
