//! The manager's side of dropped files.

use super::hosting::Hosting;
use crate::api::files::Files;

impl Files for Hosting {}
