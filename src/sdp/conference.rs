//! Conference membership as RFC 4575 documents, in which each user carries the host's signed seat.

use std::{fmt, str::FromStr};

use crate::{
    model::{self, Dialog, Seat},
    text::{
        Error,
        xml::{self, Element, Limits, escape},
    },
};

pub const CONTENT_TYPE: &str = "application/conference-info+xml";
/// The event package.
pub const EVENT: &str = "conference";

const NAMESPACE: &str = "urn:ietf:params:xml:ns:conference-info";
const SEAT_NAMESPACE: &str = "urn:scaca:seat:1";
const LIMITS: Limits = Limits::new(1 << 20, 32);

/// One document. Its `Display` is the XML. Only the seats are signed, and reading checks none.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Info {
    /// The conference's URI.
    pub entity: String,
    /// Rises by one with each document in a dialog.
    pub version: u32,
    /// Whether this is the whole membership, and not a change to it.
    pub full: bool,
    pub seats: Vec<Seat>,
}

impl Info {
    /// Users without a seat, as another kind of host lists them, are left out.
    pub fn read(body: &[u8]) -> Result<Self, Error> {
        let root = xml::parse(body, LIMITS)?;
        if !is(&root, NAMESPACE, "conference-info") {
            return Err(root.error(format!("it is not a conference-info of {NAMESPACE}")));
        }
        let mut seats = Vec::new();
        for users in children(&root, NAMESPACE, "users") {
            for user in children(users, NAMESPACE, "user") {
                for seat in children(user, SEAT_NAMESPACE, "seat") {
                    seats.push(read_seat(user, seat)?);
                }
            }
        }
        Ok(Self {
            entity: required(&root, "entity")?,
            version: optional(&root, "version")?.unwrap_or(0),
            full: root.attribute("state").is_none_or(|state| state == "full"),
            seats,
        })
    }
}

impl fmt::Display for Info {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = if self.full { "full" } else { "partial" };
        writeln!(f, r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
        writeln!(
            f,
            r#"<conference-info xmlns="{NAMESPACE}" xmlns:s="{SEAT_NAMESPACE}" entity="{}" state="{state}" version="{}">"#,
            escape(&self.entity),
            self.version
        )?;
        if self.full {
            writeln!(f, "<conference-description/>")?;
        }
        writeln!(f, r#"<users state="{state}">"#)?;
        // `entity` is the key of a user, so the seats of one address share an element.
        for seats in self.seats.chunk_by(|a, b| a.address == b.address) {
            write_user(f, seats)?;
        }
        writeln!(f, "</users>\n</conference-info>")
    }
}

/// The most bytes that a seat adds to a document.
pub fn length_of(seat: &Seat) -> usize {
    let user = fmt::from_fn(|f| write_user(f, std::slice::from_ref(seat)));
    user.to_string().len()
}

fn write_user(f: &mut fmt::Formatter<'_>, seats: &[Seat]) -> fmt::Result {
    let address = &seats[0].address;
    let scheme = address.domain().map_or("", |_| "sip:");
    let entity = format!("{scheme}{}", escape(address.as_str()));
    let present = seats.iter().any(|seat| seat.present);
    let status = if present { "connected" } else { "disconnected" };
    write!(f, r#"<user entity="{entity}">"#)?;
    writeln!(
        f,
        r#"<endpoint entity="{entity}"><status>{status}</status></endpoint>"#
    )?;
    for seat in seats {
        let fields = [
            ("call-id", Some(seat.dialog.call_id.to_string())),
            ("from-tag", Some(seat.dialog.from_tag.to_string())),
            ("to-tag", Some(seat.dialog.to_tag.to_string())),
            ("version", Some(seat.version.to_string())),
            ("present", Some(seat.present.to_string())),
            (
                "announcement",
                seat.announcement.as_ref().map(ToString::to_string),
            ),
            (
                "signature",
                seat.signature.as_ref().map(ToString::to_string),
            ),
        ];
        write!(f, "<s:seat")?;
        for (name, value) in fields {
            if let Some(value) = value {
                write!(f, r#" {name}="{}""#, escape(&value))?;
            }
        }
        writeln!(f, "/>")?;
    }
    writeln!(f, "</user>")
}

fn read_seat(user: &Element, seat: &Element) -> Result<Seat, Error> {
    Ok(Seat {
        address: required::<model::Address>(user, "entity")?,
        dialog: Dialog {
            call_id: required(seat, "call-id")?,
            from_tag: required(seat, "from-tag")?,
            to_tag: required(seat, "to-tag")?,
        },
        version: required(seat, "version")?,
        present: required(seat, "present")?,
        announcement: optional(seat, "announcement")?,
        signature: optional(seat, "signature")?,
    })
}

fn is(element: &Element, namespace: &str, name: &str) -> bool {
    element.name == name && element.namespace.as_deref() == Some(namespace)
}

fn children<'a>(
    parent: &'a Element,
    namespace: &'a str,
    name: &'a str,
) -> impl Iterator<Item = &'a Element> {
    parent
        .children
        .iter()
        .filter(move |it| is(it, namespace, name))
}

fn required<T: FromStr<Err: fmt::Display>>(element: &Element, name: &str) -> Result<T, Error> {
    optional(element, name)?
        .ok_or_else(|| element.error(format!("<{}> lacks the attribute {name}", element.name)))
}

fn optional<T: FromStr<Err: fmt::Display>>(
    element: &Element,
    name: &str,
) -> Result<Option<T>, Error> {
    let value = element.attribute(name).map(str::parse).transpose();
    value.map_err(|why| element.error(format!("the {name} of <{}> is wrong: {why}", element.name)))
}
