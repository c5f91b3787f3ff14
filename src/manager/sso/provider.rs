//! The OpenID provider: what it publishes, and whom it vouches for.

use std::{sync::Arc, time::Duration};

use openidconnect::{
    AccessToken, AdditionalProviderMetadata, AuthType, AuthorizationCode, ClaimsVerificationError,
    ClientId, ClientSecret, CsrfToken, EndUserEmail, EndpointMaybeSet, EndpointNotSet, EndpointSet,
    IssuerUrl, Nonce, OAuth2TokenResponse, PkceCodeChallenge, PkceCodeVerifier, ProviderMetadata,
    RedirectUrl, RequestTokenError, Scope, SignatureVerificationError, SubjectIdentifier,
    TokenResponse,
    core::{self as oidc, CoreJwsSigningAlgorithm as Algorithm},
};
use serde::{Deserialize, Serialize};
use tokio::{
    sync::Mutex,
    time::{Instant, sleep_until},
};

use super::{
    accounts::Binding,
    fault::Fault,
    fetch::{Fetcher, fault},
    settings::{SECTION, Settings},
};
use crate::{
    api::sso::{Answer, Prompt, Reason},
    home::{self, Config},
    text::excerpt,
};

/// A key that the provider has withdrawn is believed no longer than this.
const KEEP: Duration = Duration::from_mins(5);
/// The least time between two fetches of what it publishes.
const PAUSE: Duration = Duration::from_secs(2);
const MAX_CODE_BYTES: usize = 8192;
/// With `none` anyone could sign, and with an HMAC anyone who has the client secret.
const ALGORITHMS: [Algorithm; 9] = [
    Algorithm::RsaSsaPkcs1V15Sha256,
    Algorithm::RsaSsaPkcs1V15Sha384,
    Algorithm::RsaSsaPkcs1V15Sha512,
    Algorithm::RsaSsaPssSha256,
    Algorithm::RsaSsaPssSha384,
    Algorithm::RsaSsaPssSha512,
    Algorithm::EcdsaP256Sha256,
    Algorithm::EcdsaP384Sha384,
    Algorithm::EdDsa,
];

pub struct Provider {
    issuer: IssuerUrl,
    client_id: ClientId,
    secret: Option<ClientSecret>,
    fetcher: Fetcher,
    last: Arc<Mutex<Option<Fetched>>>,
}

/// What one sign-in sends to the provider, and must find in its answer.
pub struct Request {
    pub callback: String,
    pub nonce: String,
    /// PKCE's, of 43 to 128 characters.
    pub verifier: String,
}

/// Someone whose ID token has passed every check.
pub struct Person {
    pub binding: Binding,
    mail: Option<Mail>,
    token: AccessToken,
}

/// An e-mail address as the provider gives it.
#[derive(Clone)]
pub struct Mail {
    pub address: String,
    pub verified: Option<bool>,
}

struct Fetched {
    at: Instant,
    outcome: Result<Arc<Metadata>, Fault>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Extensions {
    #[serde(default, rename = "authorization_response_iss_parameter_supported")]
    sends_iss: bool,
}

impl AdditionalProviderMetadata for Extensions {}

type Metadata = ProviderMetadata<
    Extensions,
    oidc::CoreAuthDisplay,
    oidc::CoreClientAuthMethod,
    oidc::CoreClaimName,
    oidc::CoreClaimType,
    oidc::CoreGrantType,
    oidc::CoreJweContentEncryptionAlgorithm,
    oidc::CoreJweKeyManagementAlgorithm,
    oidc::CoreJsonWebKey,
    oidc::CoreResponseMode,
    oidc::CoreResponseType,
    oidc::CoreSubjectIdentifierType,
>;

type Client = oidc::CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

impl Provider {
    pub fn new(settings: &Settings, config: &Config) -> Result<Self, home::Error> {
        let fetcher = Fetcher::new(
            settings.issuer.url(),
            settings.ca_file.as_deref(),
            settings.proxy.as_ref(),
        );
        Ok(Self {
            issuer: settings.issuer.clone(),
            client_id: ClientId::new(settings.client_id.clone()),
            secret: settings.client_secret(config)?,
            fetcher: fetcher.map_err(|why| config.error(SECTION, format!("sso.ca_file: {why}")))?,
            last: Arc::default(),
        })
    }

    /// Tells the administrator at the start, and not at someone's first try.
    pub async fn probe(self: Arc<Self>) {
        if let Err(Fault { detail, .. }) = self.metadata(None).await {
            tracing::warn!("single sign-on will not work until this is mended: {detail}");
        }
    }

    pub async fn authorization_url(
        self: &Arc<Self>,
        request: Request,
        state: String,
        prompt: Prompt,
    ) -> Result<String, Fault> {
        let client = self.client(&*self.metadata(None).await?);
        let client = client.set_redirect_uri(redirect_url(&request)?);
        let verifier = PkceCodeVerifier::new(request.verifier);
        let mut asking = client
            .authorize_url(
                oidc::CoreAuthenticationFlow::AuthorizationCode,
                || CsrfToken::new(state),
                || Nonce::new(request.nonce),
            )
            .add_scope(Scope::new("email".into()))
            .set_pkce_challenge(PkceCodeChallenge::from_code_verifier_sha256(&verifier));
        if prompt == Prompt::Login {
            asking = asking.add_prompt(oidc::CoreAuthPrompt::Login);
        }
        Ok(asking.url().0.into())
    }

    /// Spends the answer's code. One that has been spent already is [`Reason::Stale`].
    pub async fn identify(
        self: &Arc<Self>,
        answer: &Answer,
        request: Request,
    ) -> Result<Person, Fault> {
        const STEP: &str = "exchanging the code";
        let metadata = self.metadata(None).await?;
        let code = self.code_in(answer, &metadata)?;
        let client = self
            .client(&metadata)
            .set_redirect_uri(redirect_url(&request)?);
        let exchange = client.exchange_code(code).map_err(|it| fault(STEP, &it))?;
        let exchange = exchange.set_pkce_verifier(PkceCodeVerifier::new(request.verifier));
        let tokens = exchange
            .request_async(&self.fetcher)
            .await
            .map_err(|error| match &error {
                RequestTokenError::ServerResponse(it) => match it.error() {
                    oidc::CoreErrorResponseType::InvalidGrant => {
                        Fault::stale(format!("{STEP}: {it}"))
                    }
                    _ => Fault::untrusted(format!(
                        "{STEP}: {it}; check sso.client_id and sso.client_secret_file"
                    )),
                },
                _ => fault(STEP, &error),
            })?;
        let token =
            (tokens.id_token()).ok_or_else(|| Fault::untrusted("the provider sent no ID token"))?;
        let claims = self
            .verify(token, &Nonce::new(request.nonce), metadata)
            .await?;
        if let Some(party) = claims
            .authorized_party()
            .filter(|it| **it != self.client_id)
        {
            let why = format!("the ID token is for the client \"{}\"", excerpt(party));
            return Err(Fault::untrusted(why));
        }
        Ok(Person {
            binding: Binding::new(&self.issuer, claims.subject()).map_err(Fault::untrusted)?,
            mail: mail(claims.email(), claims.email_verified()),
            token: tokens.access_token().clone(),
        })
    }

    /// In the code flow a provider may keep it for its UserInfo endpoint (Core 5.4).
    pub async fn mail_of(self: &Arc<Self>, person: &Person) -> Result<Option<Mail>, Fault> {
        if person.mail.as_ref().is_some_and(|it| it.verified.is_some()) {
            return Ok(person.mail.clone());
        }
        let client = self.client(&*self.metadata(None).await?);
        let subject = SubjectIdentifier::new(person.binding.subject.clone());
        let Ok(request) = client.user_info(person.token.clone(), Some(subject)) else {
            return Ok(person.mail.clone());
        };
        let step = format!("asking for the e-mail address of {}", person.binding);
        let info: oidc::CoreUserInfoClaims =
            (request.request_async(&self.fetcher).await).map_err(|it| fault(&step, &it))?;
        Ok(mail(info.email(), info.email_verified()).or(person.mail.clone()))
    }

    /// RFC 9207 2.4: not even an error is believed before `iss` is checked.
    fn code_in(&self, answer: &Answer, metadata: &Metadata) -> Result<AuthorizationCode, Fault> {
        let iss = answer.iss.as_deref();
        if iss.map_or(metadata.additional_metadata().sends_iss, |it| {
            it != self.issuer.as_str()
        }) {
            let (found, own) = (excerpt(iss.unwrap_or_default()), self.issuer.as_str());
            let why = format!("the answer names the issuer \"{found}\", and sso.issuer is {own}");
            return Err(Fault::untrusted(why));
        }
        if let Some(error) = &answer.error {
            let reason = match error.as_str() {
                "access_denied" => Reason::Declined,
                "server_error" | "temporarily_unavailable" => Reason::ProviderDown,
                _ => Reason::Untrusted,
            };
            let words = answer.error_description.as_deref().unwrap_or_default();
            let why = format!("the provider answered \"{}\": {words:?}", excerpt(error));
            return Err(Fault::new(reason, why));
        }
        let code = answer
            .code
            .clone()
            .filter(|it| (1..=MAX_CODE_BYTES).contains(&it.len()));
        let why = "the answer has no code, or one that is too long";
        code.map(AuthorizationCode::new)
            .ok_or_else(|| Fault::stale(why))
    }

    /// Checks the signature, the issuer, the audience, the expiry and the nonce.
    async fn verify<'a>(
        self: &Arc<Self>,
        token: &'a oidc::CoreIdToken,
        nonce: &Nonce,
        metadata: Arc<Metadata>,
    ) -> Result<&'a oidc::CoreIdTokenClaims, Fault> {
        let check = |metadata: &Metadata| {
            let (id, keys) = (self.client_id.clone(), metadata.jwks().clone());
            let verifier =
                oidc::CoreIdTokenVerifier::new_public_client(id, self.issuer.clone(), keys);
            token.claims(&verifier.set_allowed_algs(ALGORITHMS), nonce)
        };
        let checked = match check(&metadata) {
            // A new key may have no name, or the old one's.
            Err(ClaimsVerificationError::SignatureVerification(
                SignatureVerificationError::NoMatchingKey
                | SignatureVerificationError::CryptoError(_),
            )) => check(&*self.metadata(Some(metadata)).await?),
            checked => checked,
        };
        checked.map_err(|it| fault("checking the ID token", &it))
    }

    /// What it publishes, keys and all. With `outdated`, a later copy than that one.
    async fn metadata(
        self: &Arc<Self>,
        outdated: Option<Arc<Metadata>>,
    ) -> Result<Arc<Metadata>, Fault> {
        let mut last = self.last.clone().lock_owned().await;
        if let Some(Fetched { at, outcome }) = &*last {
            let is_good = match outcome {
                Ok(it) => at.elapsed() < KEEP && outdated.is_none_or(|old| !Arc::ptr_eq(it, &old)),
                Err(_) => at.elapsed() < PAUSE,
            };
            if is_good {
                return outcome.clone();
            }
            sleep_until(*at + PAUSE).await;
        }
        // A task of its own, so that browsers which give up cannot make it start over and over.
        let own = self.clone();
        let fetch = tokio::spawn(async move {
            let (outcome, at) = (own.discover().await, Instant::now());
            last.insert(Fetched { at, outcome }).outcome.clone()
        });
        fetch
            .await
            .map_err(|it| Fault::new(Reason::Unavailable, it))?
    }

    async fn discover(&self) -> Result<Arc<Metadata>, Fault> {
        let step = format!(
            "reading the configuration of sso.issuer {}",
            self.issuer.as_str()
        );
        let found = Metadata::discover_async(self.issuer.clone(), &self.fetcher).await;
        let metadata = found.map_err(|it| fault(&step, &it))?;
        let login = metadata.authorization_endpoint().url();
        self.fetcher.check(login).map_err(|it| fault(&step, &it))?;
        Ok(Arc::new(metadata))
    }

    fn client(&self, metadata: &Metadata) -> Client {
        use oidc::CoreClientAuthMethod::{ClientSecretBasic, ClientSecretPost};
        let methods = metadata.token_endpoint_auth_methods_supported();
        let takes = |method| methods.is_some_and(|it| it.contains(&method));
        let how = match takes(ClientSecretPost) && !takes(ClientSecretBasic) {
            true => AuthType::RequestBody,
            false => AuthType::BasicAuth,
        };
        let (id, secret) = (self.client_id.clone(), self.secret.clone());
        Client::from_provider_metadata(metadata.clone(), id, secret).set_auth_type(how)
    }
}

fn redirect_url(request: &Request) -> Result<RedirectUrl, Fault> {
    RedirectUrl::new(request.callback.clone()).map_err(|it| fault("reading gateway.url", &it))
}

fn mail(address: Option<&EndUserEmail>, verified: Option<bool>) -> Option<Mail> {
    let address = address?.to_string();
    Some(Mail { address, verified })
}
