//! One HTTP exchange, with no redirect followed, and its answer.

use http::HeaderMap;
use url::Url;

use super::PATIENCE;

#[derive(Debug)]
pub struct Page {
    pub url: Url,
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

pub fn client_builder() -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder().no_proxy().timeout(PATIENCE);
    let builder = builder.redirect(reqwest::redirect::Policy::none());
    builder.tls_built_in_root_certs(false)
}

pub fn client() -> reqwest::Client {
    client_builder().build().unwrap()
}

pub fn exchange(request: reqwest::RequestBuilder) -> Page {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_all().build().unwrap().block_on(async {
        let response = request.send().await.unwrap();
        Page {
            url: response.url().clone(),
            status: response.status().as_u16(),
            headers: response.headers().clone(),
            text: response.text().await.unwrap(),
        }
    })
}

impl Page {
    pub fn next(&self) -> Option<String> {
        let location = self.headers.get("location")?.to_str().unwrap();
        Some(self.url.join(location).unwrap().into())
    }

    #[track_caller]
    pub fn is(self, status: u16, text: &str) -> Self {
        assert!(
            self.status == status && self.text.contains(text),
            "{self:?}"
        );
        self
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers[name].to_str().unwrap()
    }

    /// What stands between `start` and the next quote.
    pub fn value(&self, start: &str) -> &str {
        let rest = self.text.split_once(start).unwrap().1;
        rest.split('"').next().unwrap()
    }

    pub fn token(&self) -> &str {
        self.value("name=\"token\" value=\"")
    }
}
