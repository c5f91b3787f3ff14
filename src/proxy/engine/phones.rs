//! The domain's own phones: their REGISTERs, and the way to each.

use std::time::Instant;

use smallvec::SmallVec;

use super::{
    Engine, Output, Registration,
    binding::Register,
    intake::{Incoming, Refusal},
    keep_alive,
    routing::Phone,
    way::{Destination, Reach, Way},
};
use crate::{
    model::Address,
    sip::{Hop, Message, NameAddr, Target, Transport, Uri},
};

/// The Contact parameter of a phone that announces for itself.
pub(super) const KNOWS_SCACA: &str = "+drbac";
/// RFC 3327's option tag.
const PATH: &str = "path";

impl Engine {
    pub(super) fn on_register(&mut self, incoming: &Incoming<'_>) -> Result<(), Refusal> {
        let (request, ids, from) = incoming.parts();
        let now = incoming.now;
        let unknown = request.values("Require");
        let unknown: Vec<_> = unknown
            .filter(|it| !it.eq_ignore_ascii_case(PATH))
            .collect();
        if !unknown.is_empty() {
            return Err(Refusal::Unsupported(unknown.join(", ")));
        }
        let at_proxy = self.user_at_proxy(&ids.to.uri, from);
        let by_address = at_proxy.is_some();
        let user = at_proxy.or_else(|| ids.to.uri.user.and_then(|_| ids.to.uri.address()));
        let user = user.ok_or(Refusal::Plain(400, "To names no SIP user"))?;
        if self
            .domain
            .as_deref()
            .is_some_and(|it| user.domain() != Some(it))
        {
            return Err(Refusal::Plain(403, "To is not in this proxy's domain"));
        }
        let user = self.authenticate(incoming, &user, 401)?;
        let sender = self.user_at_proxy(&ids.from.uri, from);
        let sender = sender.or_else(|| ids.from.uri.address());
        if let Some(guard) = &mut self.guard
            && !sender.is_some_and(|it| guard.users_at(&it).contains(&user))
        {
            return Err(Refusal::Plain(403, "From and To name two users"));
        }
        let register = Register {
            request,
            ids,
            from,
            password: self.password_edition(&user)?,
            by_address,
        };
        let all = self.registrar.apply(&user, &register, now);
        let all = all.map_err(|(status, why)| Refusal::Plain(status, why))?;
        self.answer(incoming, 200, |response| {
            let response = all.iter().fold(response, |response, it| {
                response.header("Contact", it.listed(now))
            });
            match knows_path(request) {
                true => response.copy(request, "Path").header("Supported", PATH),
                false => response,
            }
        });
        tracing::debug!(%user, phones = all.len(), "registered");
        self.outputs
            .push_back(Output::Store(user.clone(), all.clone()));
        self.set_phones(user, all, Some(now), now);
        Ok(())
    }

    /// `heard` is when the user last sent a REGISTER, if this process saw it.
    pub(super) fn set_phones(
        &mut self,
        user: Address,
        all: Vec<Registration>,
        heard: Option<Instant>,
        now: Instant,
    ) {
        if all.iter().any(|it| keep_alive::is_needed(&it.contact)) {
            self.keep_alives.watch(&user, heard, now);
        }
        self.registrar.put(user, all);
    }

    /// The local address that a request's From claims, if it claims one. A stranger on our machine
    /// may have our address in his From too, so that counts only with our port, or from a phone
    /// that registered so.
    pub(super) fn claimed_by(
        &mut self,
        incoming: &Incoming<'_>,
    ) -> Result<Option<Address>, Refusal> {
        let (uri, from) = (&incoming.ids.from.uri, incoming.from);
        if self.guard.is_none() {
            return Ok(None);
        } else if self.is_our_domain(uri) {
            let written = uri.address();
            return written
                .map(Some)
                .ok_or(Refusal::Plain(403, "From names no user"));
        }
        let (Some(written), Some(guard)) = (self.user_at_proxy(uri, from), &mut self.guard) else {
            return Ok(None);
        };
        let is_sender = |it: &Registration| {
            it.contact.by_address && it.contact.way().flow.address.ip() == from.address.ip()
        };
        let has_registered =
            |user: &Address| self.registrar.unexpired(user, incoming.now).any(is_sender);
        let users = guard.users_at(&written);
        let is_claimed = |user| uri.port.is_some() || has_registered(user);
        Ok(users.iter().any(is_claimed).then_some(written))
    }

    /// Each phone of a user. A call to a `sips:` URI rings only those that are reached by TLS.
    pub(super) fn phones(
        &mut self,
        user: &Address,
        secure: bool,
        now: Instant,
    ) -> Result<SmallVec<[Destination; 1]>, Refusal> {
        let password = self.password_edition(user)?;
        let phones = self.registrar.find(user, password, now);
        let phones = phones.filter_map(|it| self.phone(user, it, secure));
        Ok(phones.collect())
    }

    /// The way to a phone in a call. If it has registered on a new flow since, as after losing its
    /// connection, the call follows it there.
    pub(super) fn follow(&mut self, way: Way, written: Option<&Address>, now: Instant) -> Way {
        let Some(written) = written.filter(|_| way.pinned && way.adjacent) else {
            return way;
        };
        let moved = |user: &Address| self.registrar.new_flow(user, &way.flow, now);
        let flow = match &mut self.guard {
            Some(guard) if self.registrar.unexpired(written, now).next().is_none() => {
                guard.users_at(written).iter().find_map(moved)
            }
            _ => moved(written),
        };
        Way {
            flow: flow.unwrap_or(way.flow),
            ..way
        }
    }

    fn phone(&self, user: &Address, phone: &Registration, secure: bool) -> Option<Destination> {
        let (binding, way) = (&phone.contact, phone.contact.way());
        let contact = binding.parsed()?;
        let next = match binding.path.first() {
            Some(edge) => NameAddr::parse(edge)?.uri,
            None => contact.uri,
        };
        let target = Target::of(&next).and_then(|it| way.as_strong(it));
        let is_secure = match &target {
            Some(target) if !way.pinned => target.transport == Some(Transport::Tls),
            _ => way.flow.transport.is_secure(),
        };
        if secure && !is_secure {
            return None;
        }
        let mut destination = self.destination_at(&way, target);
        if way.adjacent && way.pinned {
            // Whoever answers is taken for this user, so a dead flow leads to no other machine.
            destination.reach = Reach::Host(way.flow.address.ip());
            let others: Vec<_> = destination.hops.drain(1..).collect();
            destination.offer(others);
        }
        Some(Destination {
            uri: Some(request_uri(&contact.uri, secure, way.adjacent)),
            routes: binding.path.clone(),
            unproven: (binding.may_be_a_tools()).then(|| (user.clone(), way.flow.clone())),
            phone: Some(Phone {
                pinned: way.pinned,
                adjacent: way.adjacent,
                stock: self.settings.access_control && !contact.params.has(KNOWS_SCACA),
                user: binding.password.map(|_| user.clone()),
            }),
            ..destination
        })
    }

    /// The address in our domain for a URI that has the proxy's own address in the domain's place.
    fn user_at_proxy(&mut self, uri: &Uri<'_>, from: &Hop) -> Option<Address> {
        // Test tools register at any address, and that is no harm in a trial.
        let is_trial = self.guard.is_none() && uri.ip().is_some();
        let is_ours = !self.is_our_domain(uri)
            && (is_trial
                || (self.faces.has_host(uri, from)
                    && (uri.port.is_none() || self.faces.has_port(uri))));
        let (user, domain) = (uri.user?, self.domain.as_ref()?);
        is_ours.then(|| format!("{user}@{domain}").parse().ok())?
    }
}

fn knows_path(request: &Message) -> bool {
    let mut tags = request.values("Supported").chain(request.values("Require"));
    tags.any(|it| it.eq_ignore_ascii_case(PATH))
}

/// A `sips:` Contact is called as `sip:` unless the caller asked for more (RFC 5630 section 5.3).
/// An edge proxy must still know to use TLS.
fn request_uri(contact: &Uri<'_>, secure: bool, adjacent: bool) -> String {
    let written = contact.without_headers();
    if secure || !contact.is_secure() {
        return written.to_owned();
    }
    let uri = format!("sip{}", &written[contact.scheme.len()..]);
    let mut params = contact.params.iter();
    let named = params.find(|it| it.0.eq_ignore_ascii_case("transport"));
    match named.map(|it| it.1) {
        _ if adjacent => uri,
        Some(tcp) if tcp.eq_ignore_ascii_case("transport=tcp") => uri.replace(tcp, "transport=tls"),
        Some(_) => uri,
        None => uri + ";transport=tls",
    }
}
