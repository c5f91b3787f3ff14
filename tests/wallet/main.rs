//! The wallet, as a library and as a command, on both databases.
#![allow(clippy::unwrap_used)]

#[path = "../support/postgres.rs"]
mod postgres;
#[path = "../support/mod.rs"]
mod support;

/// Runs each `fn(&Site)` of a module as a test on SQLite and as one on PostgreSQL.
macro_rules! on_both {
    ($($test:ident),+ $(,)?) => {
        mod sqlite {$(
            #[test]
            fn $test() {
                super::$test(&crate::site::Site::sqlite());
            }
        )+}

        mod postgres {$(
            #[test]
            #[ignore = "needs Debian's postgresql"]
            fn $test() {
                super::$test(&crate::site::Site::postgres());
            }
        )+}
    };
}

mod audit;
mod cli;
mod faults;
mod groups;
mod import;
mod migration;
mod mirror;
mod nonces;
mod site;
mod stalls;
mod store;
