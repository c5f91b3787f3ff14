//! The keys with which a gateway vouches for requesters, and the JWT that an application is given.
//!
//! They are derived from the manager's key, so all managers of a domain have the same ones, and
//! there is no other secret to copy or back up.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ed25519_dalek::{Signer, SigningKey};
use foldhash::HashMap;
use hkdf::Hkdf;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{
    api::decision::Permit,
    model::{Address, CallId, Endpoint, EntityId, PrivateKey},
};

/// Where the key that signs JWTs is published.
pub(super) const JWKS: &str = "/.scaca/jwks.json";
/// In seconds.
const JWT_LIFE: i64 = 60;
/// How many JWTs are kept to be given again.
const KEPT: usize = 1024;

pub struct Keys {
    jwt: SigningKey,
    /// The same in every JWT, so it is encoded once.
    jwt_header: String,
    issued: Mutex<Issued>,
    source: Hkdf<Sha256>,
    /// Signs one gateway's requests to another.
    pub(super) relay: PrivateKey,
}

/// The JWTs of one second, by their claims. Ed25519 would sign the same claims in the same way again.
#[derive(Default)]
struct Issued {
    second: i64,
    jwts: HashMap<Vec<u8>, String>,
}

#[derive(Serialize)]
struct Claims<'a> {
    address: Option<&'a Address>,
    aud: &'a str,
    call: Option<&'a CallId>,
    exp: i64,
    iat: i64,
    iss: &'a str,
    name: &'a str,
    role: &'a str,
    sub: EntityId,
}

impl Keys {
    pub fn derive(manager: &PrivateKey) -> Self {
        let source = Hkdf::new(None, manager.secret().as_bytes());
        let [jwt, relay] = ["jwt v1", "relay v1"].map(|it| expand(&source, it));
        let header = json!({ "alg": "EdDSA", "typ": "JWT", "kid": jwk(&jwt)["kid"] });
        Self {
            jwt_header: URL_SAFE_NO_PAD.encode(header.to_string()),
            relay: PrivateKey::from_seed(manager.entity().name.clone(), relay.as_bytes()),
            issued: Mutex::default(),
            jwt,
            source,
        }
    }

    /// The line for that SSH server's `TrustedUserCAKeys`.
    pub fn ssh_authority(&self, server: &Endpoint) -> String {
        let key = self.ssh_signer(server).public_key().key_data().clone();
        ssh_key::PublicKey::new(key, format!("scaca for {server}")).to_string()
    }

    /// Each server has an authority of its own. With one for all, a certificate for `root` on one
    /// server would be good on every other that its holder has a tunnel to.
    pub(super) fn ssh_signer(&self, server: &Endpoint) -> ssh_key::PrivateKey {
        let purpose = format!("ssh v1 {} {}", server.host(), server.port());
        ssh_key::private::Ed25519Keypair::from(&expand(&self.source, &purpose)).into()
    }

    pub(super) fn jwks(&self) -> Value {
        json!({ "keys": [jwk(&self.jwt)] })
    }

    /// Says who is asking (RFC 7519 and 8037). `audience` is the resource's URL.
    pub(super) fn jwt(
        &self,
        issuer: &str,
        audience: &str,
        (key, permit): (EntityId, &Permit),
        now: Timestamp,
    ) -> String {
        let claims = Claims {
            address: permit.address.as_ref(),
            aud: audience,
            call: permit.call.as_ref().map(|it| &it.0),
            exp: now.as_second() + JWT_LIFE,
            iat: now.as_second(),
            iss: issuer,
            name: &permit.name,
            role: &permit.role,
            sub: key,
        };
        let (second, claims) = (claims.iat, serde_json::to_vec(&claims).unwrap_or_default());
        if let Some(known) = self.issued.lock().jwts.get(&claims) {
            return known.clone();
        }
        let signed = format!("{}.{}", self.jwt_header, URL_SAFE_NO_PAD.encode(&claims));
        let signature = URL_SAFE_NO_PAD.encode(self.jwt.sign(signed.as_bytes()).to_bytes());
        let (jwt, mut issued) = (format!("{signed}.{signature}"), self.issued.lock());
        if std::mem::replace(&mut issued.second, second) != second || issued.jwts.len() >= KEPT {
            issued.jwts.clear();
        }
        issued.jwts.insert(claims, jwt.clone());
        jwt
    }
}

fn expand(source: &Hkdf<Sha256>, purpose: &str) -> SigningKey {
    let mut seed = Zeroizing::new([0; 32]);
    let expanded = source.expand(format!("scaca gateway {purpose}").as_bytes(), &mut *seed);
    expanded.expect("HKDF refuses only lengths over 8,160 bytes");
    SigningKey::from_bytes(&seed)
}

/// Its id is its thumbprint (RFC 7638).
fn jwk(key: &SigningKey) -> Value {
    let x = URL_SAFE_NO_PAD.encode(key.verifying_key());
    let required = format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{x}"}}"#);
    let id = URL_SAFE_NO_PAD.encode(Sha256::digest(required));
    json!({ "kty": "OKP", "crv": "Ed25519", "x": x, "kid": id, "alg": "EdDSA", "use": "sig" })
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn a_jwt_is_the_one_that_would_be_signed_anew_and_few_are_kept() {
        let keys = Keys::derive(&PrivateKey::from_seed("a".parse().unwrap(), &[1; 32]));
        let mut random = StdRng::seed_from_u64(1);
        for round in 0..2500 {
            let mut word = || ["a", "b"][random.random_range(0..2)];
            let permit = Permit {
                name: if round < 1200 {
                    round.to_string()
                } else {
                    word().into()
                },
                address: (word() == "a").then(|| "bob@b.example".parse().unwrap()),
                role: word().into(),
                attributes: [].into(),
                headers: Vec::new(),
                call: (word() == "a").then(|| ("call".parse().unwrap(), String::new())),
                proof: Vec::new(),
            };
            let (issuer, audience) = (word(), word());
            let key = EntityId::from_bytes([word().as_bytes()[0]; 32]);
            let second = round / 1500 + round / 2000 * random.random_range(0..2);
            let claims = json!({
                "iss": issuer, "aud": audience, "sub": key, "iat": second, "exp": second + 60,
                "name": permit.name, "address": permit.address, "role": permit.role,
                "call": permit.call.as_ref().map(|it| &it.0),
            });
            let claims = URL_SAFE_NO_PAD.encode(claims.to_string());
            let signed = format!("{}.{claims}", keys.jwt_header);
            let signature = URL_SAFE_NO_PAD.encode(keys.jwt.sign(signed.as_bytes()).to_bytes());
            let now = Timestamp::from_second(second).unwrap();
            let jwt = keys.jwt(issuer, audience, (key, &permit), now);
            assert_eq!(jwt, format!("{signed}.{signature}"));
            assert!((1..=KEPT).contains(&keys.issued.lock().jwts.len()));
        }
    }
}
