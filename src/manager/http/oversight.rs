//! The manager's side of the administrator's page.

use super::hosting::Hosting;
use crate::api::oversight::Oversight;

impl Oversight for Hosting {}
