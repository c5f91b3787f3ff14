//! A wallet in PostgreSQL.

mod conninfo;
mod hosts;
mod link;
mod lock;
mod options;
mod passfile;
mod tls;
mod verifier;

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    env, fmt,
    path::Path,
    sync::Arc,
};

use bytes::BytesMut;
use futures_util::future::{try_join_all, try_join3};
use tokio_postgres::{
    SimpleQueryMessage, Statement,
    types::{IsNull, ToSql, Type, to_sql_checked},
};

use self::{hosts::Hosts, link::Link, options::Options};
use super::{
    Backend, Batch, Connection, Fault, LOCK_WAIT, Mode, Opening, Param, Row, migrate, schema,
    value::Value,
};
use crate::wallet::{Error, waiting::SHORT_WAIT};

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

/// The same for one transaction.
const LOCAL_SETTINGS: &str = "SET LOCAL enable_seqscan = off; SET LOCAL jit = off;
    SELECT set_config('synchronous_commit', 'on', true)
    WHERE current_setting('synchronous_commit') = 'off'";

/// A session's record and a write's changes are long enough to be compressed, and the default is slow.
const HAS_LZ4: &str = "SELECT 1::bigint FROM pg_settings
    WHERE name = 'default_toast_compression' AND 'lz4' = ANY(enumvals)";

/// A pool may hand a transaction to a standby, which refuses this.
const BEGIN_ON_PRIMARY: &str =
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ WRITE; SET TRANSACTION READ ONLY";

/// A server has these two from our own first message. A pool starts its sessions by itself, and
/// sets them afterwards or not at all.
const AS_WE_STARTED: &str = "SELECT setting FROM pg_settings
    WHERE name IN ('application_name', 'client_encoding') AND source = 'client' ORDER BY name";

pub struct Server(Arc<Hosts>);

impl Server {
    /// Relative paths in the URL start at `base`.
    pub fn new(
        url: &str,
        base: &Path,
        password: Option<&str>,
        ca_file: Option<&Path>,
    ) -> Result<Self, Error> {
        let options = Options::read(url, base, |name| env::var_os(name)).map_err(Error::setup)?;
        let hosts = Hosts::new(options, password, ca_file).map_err(Error::setup)?;
        Ok(Self(Arc::new(hosts)))
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Backend for Server {
    fn connect(&self, opening: Opening) -> Result<Box<dyn Connection>, Fault> {
        let link = Link::start(self.0.clone())?;
        let answer = link.wait(link.client.simple_query(AS_WE_STARTED))?;
        let started_with = answer.iter().filter_map(|it| match it {
            SimpleQueryMessage::Row(row) => row.get(0),
            _ => None,
        });
        let mut open = Open {
            for_writes: String::new(),
            is_pooled: !started_with.eq([self.0.application_name(), "UTF8"]),
            link,
            statements: RefCell::default(),
            in_transaction: Cell::new(false),
        };
        match open.is_pooled {
            true => open.for_writes = format!("{LOCAL_SETTINGS};"),
            false => open.batch(SETTINGS)?,
        }
        if !open.query(HAS_LZ4, &[])?.is_empty() {
            open.for_writes += "SET LOCAL default_toast_compression = lz4";
        }
        migrate::run(&open, opening)?;
        Ok(Box::new(open))
    }

    fn is_remote(&self) -> bool {
        true
    }
}

struct Open {
    link: Link,
    /// Behind a pool such as PgBouncer each transaction may get another session, which other
    /// clients get too. So nothing is left in one: no setting and no named statement.
    is_pooled: bool,
    /// The settings with which each write begins.
    for_writes: String,
    statements: RefCell<HashMap<&'static str, Statement>>,
    in_transaction: Cell<bool>,
}

impl Open {
    fn batch(&self, sql: &str) -> Result<(), Fault> {
        self.link.wait(self.link.client.batch_execute(sql))
    }

    fn prepared(&self, sql: &'static str) -> Result<Statement, Fault> {
        if let Some(statement) = self.statements.borrow().get(sql) {
            return Ok(statement.clone());
        }
        let statement = (self.link).wait(self.link.client.prepare(&numbered(sql)))?;
        self.statements.borrow_mut().insert(sql, statement.clone());
        Ok(statement)
    }

    /// Awaits statements for a pool. Outside a transaction they get one, in the same round trip.
    fn pooled<T>(
        &self,
        statements: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, Fault> {
        if self.in_transaction.get() {
            return self.link.wait(statements);
        }
        let begin = self.link.client.batch_execute("BEGIN READ WRITE");
        let commit = self.link.client.batch_execute("COMMIT");
        Ok(self.link.wait(try_join3(begin, statements, commit))?.1)
    }
}

impl Connection for Open {
    fn begin(&self, mode: Mode) -> Result<(), Fault> {
        self.link.patience.set(SHORT_WAIT);
        self.in_transaction.set(false);
        match (mode, self.is_pooled) {
            (Mode::Glance | Mode::QuickGlance, _) => return Ok(()),
            (Mode::Read, false) => self.batch("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")?,
            (Mode::Read, true) => self.batch(&format!("{BEGIN_ON_PRIMARY}; {LOCAL_SETTINGS}"))?,
            (Mode::Write | Mode::Bulk, _) => lock::take(&self.link, &self.for_writes)?,
        }
        self.in_transaction.set(true);
        self.link.patience.set(LOCK_WAIT);
        Ok(())
    }

    fn end(&self, how: &'static str) -> Result<(), Fault> {
        self.link.stop_pulse();
        self.in_transaction.set(false);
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
        let client = &self.link.client;
        match self.is_pooled {
            true => self.pooled(client.execute_typed(&numbered(sql), &typed(params))),
            false => (self.link).wait(client.execute_raw(&self.prepared(sql)?, params)),
        }
    }

    fn query(&self, sql: &'static str, params: &[Param<'_>]) -> Result<Vec<Row>, Fault> {
        let client = &self.link.client;
        let rows = if self.is_pooled {
            self.pooled(client.query_typed(&numbered(sql), &typed(params)))?
        } else {
            let params: Vec<_> = params.iter().map(|it| it as &(dyn ToSql + Sync)).collect();
            (self.link).wait(client.query(&self.prepared(sql)?, &params))?
        };
        read(&rows)
    }

    /// Sends each as one statement with an array for each column, before it waits for the first answer.
    fn run_batches(&self, batches: &[Batch]) -> Result<Vec<Vec<Row>>, Fault> {
        let (client, mut asked) = (&self.link.client, Vec::new());
        for (bulk, rows) in batches {
            let column = |at: usize| Vec::from_iter(rows.iter().map(|it| it.0[at].as_param()));
            let width = rows.first().map_or(0, |it| it.0.len());
            let columns = Vec::from_iter((0..width).map(column));
            let statement = (!self.is_pooled && width > 0).then(|| self.prepared(bulk.all));
            asked.push((bulk.all, statement.transpose()?, columns));
        }
        let sent = asked.iter().map(|(sql, statement, columns)| async move {
            let params = columns.iter().map(|it| it as &(dyn ToSql + Sync));
            match statement {
                _ if columns.is_empty() => Ok(Vec::new()),
                Some(statement) => client.query(statement, &Vec::from_iter(params)).await,
                None => {
                    let typed = Vec::from_iter(params.zip(array_types(sql)));
                    client.query_typed(&numbered(sql), &typed).await
                }
            }
        });
        let found = self.link.wait(try_join_all(sent))?;
        found.iter().map(|rows| read(rows)).collect()
    }

    /// Sends every row before it waits for the first answer.
    fn execute_each(&self, sql: &'static str, rows: &[Vec<Param<'_>>]) -> Result<u64, Fault> {
        if self.is_pooled {
            let (sql, rows) = (
                numbered(sql),
                Vec::from_iter(rows.iter().map(|it| typed(it))),
            );
            let sent = rows
                .iter()
                .map(|it| self.link.client.execute_typed(&sql, it));
            return Ok(self.pooled(try_join_all(sent))?.iter().sum());
        }
        let statement = self.prepared(sql)?;
        let sent = rows
            .iter()
            .map(|it| self.link.client.execute_raw(&statement, it));
        Ok(self.link.wait(try_join_all(sent))?.iter().sum())
    }
}

fn numbered(sql: &str) -> String {
    sql.replace('?', "$")
}

/// The parameters of a statement that was not prepared. The server works out the type of a null.
fn typed<'a>(params: &'a [Param<'_>]) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    let kind = |param: &Param<'_>| match param {
        Param::Null => Type::UNKNOWN,
        Param::Int(_) => Type::INT8,
        Param::Text(_) => Type::TEXT,
        Param::Bytes(_) => Type::BYTEA,
    };
    params.iter().map(|it| (it as _, kind(it))).collect()
}

/// The types to which a [`super::Bulk`] casts its parameters.
fn array_types(sql: &str) -> impl Iterator<Item = Type> {
    sql.split("::").skip(1).map(|cast| match cast {
        _ if cast.starts_with("bigint") => Type::INT8_ARRAY,
        _ if cast.starts_with("text") => Type::TEXT_ARRAY,
        _ => Type::BYTEA_ARRAY,
    })
}

fn read(rows: &[tokio_postgres::Row]) -> Result<Vec<Row>, Fault> {
    let values = |row| (0..tokio_postgres::Row::len(row)).map(move |column| value(row, column));
    let rows = rows.iter().map(|row| values(row).collect::<Result<_, _>>());
    rows.map(|values| values.map(Row)).collect()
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
