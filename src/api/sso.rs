//! What the pages need of the manager for single sign-on.

pub trait SingleSignOn: Send + Sync {
    /// The words on the button that starts it. Nothing where it is not set up.
    fn sign_in_label(&self) -> Option<String>;
}
