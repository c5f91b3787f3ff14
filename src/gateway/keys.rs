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
    model::{EntityId, PrivateKey},
};

/// Where the key that signs JWTs is published.
pub(super) const JWKS: &str = "/.scaca/jwks.json";
/// In seconds.
const JWT_LIFE: i64 = 60;

pub struct Keys {
    jwt: SigningKey,
    /// The same in every JWT, so it is encoded once.
    jwt_header: String,
    ssh: SigningKey,
}

impl Keys {
    pub fn derive(manager: &PrivateKey) -> Self {
        let keys = Hkdf::<Sha256>::new(None, manager.secret().as_bytes());
        let [jwt, ssh] = ["scaca gateway jwt v1", "scaca gateway ssh v1"].map(|purpose| {
            let mut seed = Zeroizing::new([0; 32]);
            let expanded = keys.expand(purpose.as_bytes(), &mut *seed);
            expanded.expect("HKDF refuses only lengths over 8,160 bytes");
            SigningKey::from_bytes(&seed)
        });
        let header = json!({ "alg": "EdDSA", "typ": "JWT", "kid": jwk(&jwt)["kid"] });
        Self {
            jwt_header: URL_SAFE_NO_PAD.encode(header.to_string()),
            jwt,
            ssh,
        }
    }

    /// The line for an SSH server's `TrustedUserCAKeys`.
    pub fn ssh_authority(&self) -> String {
        let key = ssh_key::public::Ed25519PublicKey(self.ssh.verifying_key().to_bytes());
        ssh_key::PublicKey::new(key.into(), "scaca").to_string()
    }

    pub(super) fn ssh_signer(&self) -> ssh_key::PrivateKey {
        ssh_key::private::Ed25519Keypair::from(&self.ssh).into()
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

/// Its id is its thumbprint (RFC 7638).
fn jwk(key: &SigningKey) -> Value {
    let x = URL_SAFE_NO_PAD.encode(key.verifying_key());
    let required = format!(r#"{{"crv":"Ed25519","kty":"OKP","x":"{x}"}}"#);
    let id = URL_SAFE_NO_PAD.encode(Sha256::digest(required));
    json!({ "kty": "OKP", "crv": "Ed25519", "x": x, "kid": id, "alg": "EdDSA", "use": "sig" })
}
