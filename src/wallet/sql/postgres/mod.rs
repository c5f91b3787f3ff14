//! A wallet in PostgreSQL.

mod link;
mod lock;

use std::{cell::RefCell, collections::HashMap, fmt, path::Path};

use bytes::BytesMut;
use futures_util::future::try_join_all;
use tokio_postgres::{
    Config, NoTls, Statement,
    config::{Host, SslMode, TargetSessionAttrs},
    types::{IsNull, ToSql, Type, to_sql_checked},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use self::link::{Link, whole};
use super::{
    Backend, Connection, Fault, LOCK_WAIT, Mode, Opening, Param, Row, migrate, schema, value::Value,
};
use crate::{
    transport::tls,
    wallet::{Error, waiting::SHORT_WAIT},
};

const WORDS: schema::Words = [
    ("{text}", "TEXT COLLATE \"C\""),
    ("{bytes}", "BYTEA"),
    ("{number}", "BIGINT"),
    ("{serial}", "BIGSERIAL PRIMARY KEY"),
    ("{keyed}", ""),
];

/// Commits are durable whatever the server's default. Every statement is written for an index, and
/// a plan made while a table was still small is kept for as long as the connection.
const SETTINGS: &str = "SET enable_seqscan = off; SET jit = off;
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'";

pub struct Server {
    config: Config,
    tls: Option<MakeRustlsConnect>,
}

impl Server {
    pub fn new(url: &str, password: Option<&str>, ca_file: Option<&Path>) -> Result<Self, Error> {
        // The driver knows only `require`, under which we check the chain and the name anyway.
        let url = url
            .replace("sslmode=verify-full", "sslmode=require")
            .replace("sslmode=verify-ca", "sslmode=require");
        let mut config: Config = url.parse().map_err(|error| {
            Error::setup(format!(
                "the url is not a PostgreSQL URL ({}); write it as in postgres://scaca@db.a.example/scaca",
                whole(&error)
            ))
        })?;
        if let Some(password) = password {
            config.password(password);
        }
        if config.get_application_name().is_none() {
            config.application_name("scaca");
        }
        // A standby may not yet have a revocation that was acknowledged.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(SHORT_WAIT / 2);
        }
        let in_clear = match config.get_ssl_mode() {
            SslMode::Disable => true,
            SslMode::Prefer => is_local(&config),
            _ => false,
        };
        let tls = if in_clear {
            config.ssl_mode(SslMode::Disable);
            None
        } else {
            config.ssl_mode(SslMode::Require);
            let trusted = tls::client(ca_file).map_err(Error::setup)?;
            Some(MakeRustlsConnect::new(trusted))
        };
        Ok(Self { config, tls })
    }
}

fn is_local(config: &Config) -> bool {
    let local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost"
                || name
                    .parse()
                    .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    };
    config.get_hosts().iter().all(local) && config.get_hostaddrs().iter().all(|ip| ip.is_loopback())
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("postgres://")?;
        match self.config.get_hosts().first() {
            Some(Host::Tcp(name)) => f.write_str(name)?,
            Some(Host::Unix(path)) => path.display().fmt(f)?,
            None => {}
        }
        if let Some(port) = self.config.get_ports().first() {
            write!(f, ":{port}")?;
        }
        write!(f, "/{}", self.config.get_dbname().unwrap_or_default())
    }
}

impl Backend for Server {
    fn connect(&self, opening: Opening) -> Result<Box<dyn Connection>, Fault> {
        let link = match &self.tls {
            Some(tls) => Link::start(self.config.clone(), tls.clone()),
            None => Link::start(self.config.clone(), NoTls),
        }?;
        let open = Open {
            link,
            statements: RefCell::default(),
        };
        open.batch(SETTINGS)?;
        migrate::run(&open, opening)?;
        Ok(Box::new(open))
    }
}

struct Open {
    link: Link,
    statements: RefCell<HashMap<&'static str, Statement>>,
}

impl Open {
    fn batch(&self, sql: &str) -> Result<(), Fault> {
        self.link.wait(self.link.client.batch_execute(sql))
    }

    fn prepared(&self, sql: &'static str) -> Result<Statement, Fault> {
        if let Some(statement) = self.statements.borrow().get(sql) {
            return Ok(statement.clone());
        }
        let statement = (self.link).wait(self.link.client.prepare(&sql.replace('?', "$")))?;
        self.statements.borrow_mut().insert(sql, statement.clone());
        Ok(statement)
    }
}

impl Connection for Open {
    fn begin(&self, mode: Mode) -> Result<(), Fault> {
        self.link.patience.set(SHORT_WAIT);
        match mode {
            Mode::Glance => Ok(()),
            Mode::Read => {
                self.batch("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")?;
                self.link.patience.set(LOCK_WAIT);
                Ok(())
            }
            Mode::Write | Mode::Bulk => lock::take(&self.link),
        }
    }

    fn end(&self, how: &'static str) -> Result<(), Fault> {
        self.link.stop_pulse();
        self.batch(how)
    }

    fn script(&self, sql: &str) -> Result<(), Fault> {
        self.batch(&schema::worded(sql, WORDS))
    }

    fn version(&self) -> Result<i64, Fault> {
        const EXISTS: &str = "SELECT 1::bigint FROM pg_tables
            WHERE tablename = 'scaca_schema' AND schemaname = current_schema()";
        if self.query(EXISTS, &[])?.is_empty() {
            return Ok(0);
        }
        let rows = self.query("SELECT version FROM scaca_schema", &[])?;
        Ok(rows.first().and_then(|it| it.int(0).ok()).unwrap_or(-1))
    }

    fn set_version(&self, version: i64) -> Result<(), Fault> {
        self.batch(&match self.version()? {
            0 => format!("CREATE TABLE scaca_schema AS SELECT {version}::bigint AS version"),
            _ => format!("UPDATE scaca_schema SET version = {version}"),
        })
    }

    fn execute(&self, sql: &'static str, params: &[Param<'_>]) -> Result<u64, Fault> {
        (self.link).wait(self.link.client.execute_raw(&self.prepared(sql)?, params))
    }

    fn query(&self, sql: &'static str, params: &[Param<'_>]) -> Result<Vec<Row>, Fault> {
        let params: Vec<_> = params.iter().map(|it| it as &(dyn ToSql + Sync)).collect();
        let rows = (self.link).wait(self.link.client.query(&self.prepared(sql)?, &params))?;
        let read = |row| (0..tokio_postgres::Row::len(row)).map(move |column| value(row, column));
        let rows = rows.iter().map(|row| read(row).collect::<Result<_, _>>());
        rows.map(|values| values.map(Row)).collect()
    }

    /// Sends every row before it waits for the first answer.
    fn execute_each(&self, sql: &'static str, rows: &[Vec<Param<'_>>]) -> Result<u64, Fault> {
        let statement = self.prepared(sql)?;
        let sent = rows
            .iter()
            .map(|it| self.link.client.execute_raw(&statement, it));
        Ok(self.link.wait(try_join_all(sent))?.iter().sum())
    }
}

fn value(row: &tokio_postgres::Row, column: usize) -> Result<Value, Fault> {
    let value = match *row.columns()[column].type_() {
        Type::INT8 => row.try_get::<_, Option<i64>>(column)?.map(Value::Int),
        Type::BYTEA => row.try_get::<_, Option<Vec<u8>>>(column)?.map(Value::Bytes),
        _ => (row.try_get::<_, Option<String>>(column)?).map(|it| Value::Bytes(it.into_bytes())),
    };
    Ok(value.unwrap_or(Value::Null))
}

impl ToSql for Param<'_> {
    fn to_sql(
        &self,
        kind: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Int(number) => number.to_sql_checked(kind, out),
            Self::Text(text) => text.to_sql_checked(kind, out),
            Self::Bytes(bytes) => bytes.to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clear_text_needs_this_machine_or_an_explicit_setting() {
        for (url, tls) in [
            ("postgres://u@127.0.0.1/w", false),
            ("postgres://u@[::1]/w?sslmode=prefer", false),
            ("host=/run/postgresql dbname=w", false),
            ("postgres://u@db.a.example/w?sslmode=disable", false),
            ("postgres://u@db.a.example/w", true),
            ("postgres://u@localhost/w?hostaddr=192.0.2.1", true),
            ("postgres://u@localhost/w?sslmode=verify-full", true),
        ] {
            let server = Server::new(url, None, None).unwrap();
            assert_eq!(server.tls.is_some(), tls, "{url}");
        }
    }
}
