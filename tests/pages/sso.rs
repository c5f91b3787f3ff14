//! Single sign-on against npm's `oidc-provider`, as docs/single-sign-on.md has it.

mod browser;
mod chromium;
mod firm;
mod flow;
mod keyless;
mod matching;
mod provider;
mod removal;
mod trust;
