//! The forms of a live page. Each says what is to hold, and never "the opposite of now", so sending
//! one twice does what sending it once does.

use maud::{Markup, html};

use super::pages::form_token;
use crate::{
    api::{directory::digest, portal::Secret},
    gateway::page::HOME,
};

pub(super) type Fields<'a> = [(&'a str, &'a str)];

#[derive(Clone)]
pub(super) struct Forms {
    /// Where they are sent.
    to: &'static str,
    token: String,
    /// What each of them carries beside its own fields.
    common: Vec<(&'static str, String)>,
}

impl Forms {
    pub fn new(to: &'static str, cookie: &Secret) -> Self {
        Self {
            to,
            token: form_token(cookie),
            common: Vec::new(),
        }
    }

    pub fn with(&self, name: &'static str, value: impl ToString) -> Self {
        let mut forms = self.clone();
        forms.common.push((name, value.to_string()));
        forms
    }

    /// Its `id` follows from what it does, so a live page never gives a focused button a new meaning.
    pub fn form(&self, class: &str, fields: &Fields<'_>, content: Markup) -> Markup {
        self.form_with_id(&self.id(class, fields), class, fields, content)
    }

    /// The same, for one whose fields only tell how things stood. It keeps its `id` when they change.
    pub fn form_as(&self, name: &str, fields: &Fields<'_>, content: Markup) -> Markup {
        self.form_with_id(&self.id(name, &[]), "press", fields, content)
    }

    /// The same, for a form with a file. The fields come first, so they can be checked before it is read.
    pub fn upload(&self, to: &str, content: Markup) -> Markup {
        html! {
            form.upload id=(self.id(to, &[])) method="post" action=(to) enctype="multipart/form-data" { (self.hidden(&[])) (content) }
        }
    }

    /// `look` is the button's class: none, `primary` or `danger`.
    pub fn button(&self, action: &str, look: &str, label: Markup) -> Markup {
        let button = html! { button class=(look) { (label) } };
        self.form("press", &[("action", action)], button)
    }

    pub fn id(&self, kind: &str, fields: &Fields<'_>) -> String {
        format!("f{}", &digest(&(kind, &self.common, fields))[..16])
    }

    fn form_with_id(&self, id: &str, class: &str, fields: &Fields<'_>, content: Markup) -> Markup {
        html! { form id=(id) class=(class) method="post" action=(self.to) { (self.hidden(fields)) (content) } }
    }

    fn hidden(&self, fields: &Fields<'_>) -> Markup {
        html! {
            input type="hidden" name="token" value=(self.token);
            @for (name, value) in &self.common { input type="hidden" name=(name) value=(value); }
            @for (name, value) in fields { input type="hidden" name=(name) value=(value); }
        }
    }
}

/// Words that only a screen reader says, such as whom a button is about.
pub(super) fn spoken(words: impl AsRef<str>) -> Markup {
    html! { span.spoken { " " (words.as_ref()) } }
}

/// The answer to a button that did not work. `back` is the page's path.
pub(super) fn failure(why: &str, back: &str) -> Markup {
    html! {
        h2 #answer { "That did not work" }
        p { (why) }
        a.button href=(back) data-close { @if back == HOME { "Back to the call" } @else { "Back" } }
    }
}
