//! The obligations that can be met. Any other undoes a Permit (XACML 3.0 section 7.2).

use http::{HeaderName, HeaderValue};

use crate::{manager::policy_set::Question, text::excerpt, xacml::Duty};

/// Each assignment is a header of the response.
pub const HEADER: &str = "urn:scaca:obligation:header";
/// Each assignment goes into the decision's audit record.
const AUDIT: &str = "urn:scaca:obligation:audit";

const MAX_BYTES: usize = 8192;

/// The headers that frame a response, or that the gateway sets itself. A closing `-` is a prefix.
const GATEWAYS_OWN: [&str; 11] = [
    "cache-control",
    "connection",
    "content-length",
    "keep-alive",
    "proxy-",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-content-type-options",
    "x-scaca-",
];

#[derive(Default)]
pub struct Duties {
    pub headers: Vec<(String, String)>,
    pub notes: Vec<(String, String)>,
}

impl Duties {
    pub fn meet(obligations: &[Duty], question: Question) -> Result<Self, String> {
        let (mut duties, mut bytes) = (Self::default(), 0);
        for obligation in obligations {
            let list = match (&*obligation.id, question) {
                (HEADER, Question::Access) => &mut duties.headers,
                (AUDIT, Question::Access) => &mut duties.notes,
                (id, _) => return Err(format!("the obligation {} cannot be met", excerpt(id))),
            };
            for it in &obligation.assignments {
                let value = it.value.to_string();
                bytes += it.id.len() + value.len();
                if bytes > MAX_BYTES {
                    return Err(format!("the obligations are longer than {MAX_BYTES} bytes"));
                }
                list.push((it.id.to_string(), value.trim().to_owned()));
            }
        }
        match duties.headers.iter().find(|it| !can_send(&it.0, &it.1)) {
            Some((name, _)) => Err(format!("the header {:?} cannot be sent", excerpt(name))),
            None => Ok(duties),
        }
    }
}

fn can_send(name: &str, value: &str) -> bool {
    let is_own = |name: &str| {
        let covers = |own: &&str| name == *own || own.ends_with('-') && name.starts_with(own);
        GATEWAYS_OWN.iter().any(covers)
    };
    let name = name.parse::<HeaderName>();
    value.parse::<HeaderValue>().is_ok()
        && name.is_ok_and(|name| {
            let sent_anyway = matches!(
                (name.as_str(), value),
                ("cache-control", "no-store") | ("x-content-type-options", "nosniff")
            );
            sent_anyway || !is_own(name.as_str())
        })
}
