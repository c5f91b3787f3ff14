//! Each way to ask a manager who may do what.

use std::collections::BTreeSet;

use reqwest::RequestBuilder;
use scaca::api::{
    authzen,
    directory::{self, List},
    federation::teams::TEAMS,
    policies::EXPLAIN,
    portal::{ENTER, LINKS},
};
use serde_json::{Value, json};

use crate::site::{Site, json};

pub type Names = BTreeSet<String>;

/// Asks for the directory's list, which is held back for as long as it is `seen`.
pub fn listing(site: &Site, who: &str, seen: Option<&List>) -> RequestBuilder {
    let question = json!({ "challenge": "c", "seen": seen.map(directory::digest) });
    site.signed(who, site.post(directory::LISTS, &question))
}

pub async fn list(request: RequestBuilder) -> List {
    serde_json::from_str(json(request).await["list"].as_str().unwrap()).unwrap()
}

pub fn names_in(list: &List) -> Names {
    list.services.iter().map(|it| it.name.to_string()).collect()
}

/// Signs a browser in, and gives its cookie.
pub async fn sign_in(site: &Site, who: &str) -> String {
    let request = site.http.post(format!("{}{LINKS}", site.gateway));
    let link = json(site.signed(who, request.json(&json!({})))).await;
    let url = format!("{}{ENTER}{}", site.gateway, link.as_str().unwrap());
    let entered = site.http.post(url).send().await.unwrap();
    let cookie = entered.headers()["set-cookie"].to_str().unwrap();
    cookie.split(';').next().unwrap().to_owned()
}

/// Nothing once the browser is signed out, as it is when its key is revoked.
pub async fn page(site: &Site, cookie: &str) -> String {
    let request = site.http.get(format!("{}/.scaca/", site.gateway));
    let page = request.header("cookie", cookie).send().await.unwrap();
    match page.status().as_u16() {
        401 => String::new(),
        _ => page.error_for_status().unwrap().text().await.unwrap(),
    }
}

pub async fn evaluates(site: &Site, who: &str, resource: &str) -> bool {
    authzen(site, authzen::EVALUATION, Some(who), Some(resource)).await["decision"] == true
}

pub async fn resources_found(site: &Site, who: &str) -> Names {
    ids(authzen(site, authzen::SEARCH_RESOURCE, Some(who), None).await)
}

pub async fn subjects_found(site: &Site, resource: &str) -> Names {
    ids(authzen(site, authzen::SEARCH_SUBJECT, None, Some(resource)).await)
}

pub async fn is_eligible(site: &Site, who: &str) -> bool {
    let places = json(site.signed(who, site.post(TEAMS, &json!({})))).await;
    places[0]["eligible"] == true
}

/// The `group` that the policies were given, if they were given one.
pub async fn group(site: &Site, who: &str, resource: &str) -> Option<Names> {
    let asked = json!({ "subject": who, "resource": resource, "action": "read" });
    let answer = json(site.post(EXPLAIN, &asked).bearer_auth(site.token("admin"))).await;
    let group = answer["attributes"].get("group")?;
    Some(serde_json::from_value(group.clone()).unwrap())
}

async fn authzen(site: &Site, path: &str, who: Option<&str>, resource: Option<&str>) -> Value {
    let question = json!({
        "subject": { "type": "user", "id": who },
        "resource": { "type": "resource", "id": resource },
        "action": { "name": "read" },
    });
    json(
        site.post(path, &question)
            .bearer_auth(site.token(authzen::TOKEN)),
    )
    .await
}

fn ids(found: Value) -> Names {
    let results = found["results"].as_array().unwrap().iter();
    results
        .map(|it| it["id"].as_str().unwrap().to_owned())
        .collect()
}
