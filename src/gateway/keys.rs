//! The keys with which a gateway vouches for requesters, and the JWT that an application is given.
//!
//! They are derived from the manager's key, so all managers of a domain have the same ones, and
//! there is no other secret to copy or back up.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use ed25519_dalek::{Signer, SigningKey};
use hkdf::Hkdf;
use jiff::Timestamp;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{
    api::decision::Permit,
    model::{Endpoint, EntityId, PrivateKey},
};

/// Where the key that signs JWTs is published.
pub(super) const JWKS: &str = "/.scaca/jwks.json";
/// In seconds.
const JWT_LIFE: i64 = 60;

pub struct Keys {
    jwt: SigningKey,
    /// The same in every JWT, so it is encoded once.
    jwt_header: String,
    source: Hkdf<Sha256>,
    /// Signs one gateway's requests to another.
    pub(super) relay: PrivateKey,
}

impl Keys {
    pub fn derive(manager: &PrivateKey) -> Self {
        let source = Hkdf::new(None, manager.secret().as_bytes());
        let [jwt, relay] = ["jwt v1", "relay v1"].map(|it| expand(&source, it));
        let header = json!({ "alg": "EdDSA", "typ": "JWT", "kid": jwk(&jwt)["kid"] });
        Self {
            jwt_header: URL_SAFE_NO_PAD.encode(header.to_string()),
            relay: PrivateKey::from_seed(manager.entity().name.clone(), relay.as_bytes()),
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
        let claims = json!({
            "iss": issuer,
            "aud": audience,
            "sub": key,
            "iat": now.as_second(),
            "exp": now.as_second() + JWT_LIFE,
            "name": permit.name,
            "address": permit.address,
            "role": permit.role,
            "call": permit.call.as_ref().map(|it| &it.0),
        });
        let claims = URL_SAFE_NO_PAD.encode(claims.to_string());
        let signed = format!("{}.{claims}", self.jwt_header);
        let signature = URL_SAFE_NO_PAD.encode(self.jwt.sign(signed.as_bytes()).to_bytes());
        format!("{signed}.{signature}")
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
