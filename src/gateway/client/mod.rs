//! The requester's side: sends one signed request to a gateway, and streams the answer. On
//! that stand a `tunnel`, a local `port` for ordinary programs, and the login of `ssh`.

mod answer;
mod error;
mod forward;
mod pages;
mod port;
mod request;
mod signing;
mod ssh;
mod tunnel;

pub use self::{
    answer::Answer,
    error::Error,
    port::Port,
    request::{Remote, Request},
    ssh::SshLogin,
};
