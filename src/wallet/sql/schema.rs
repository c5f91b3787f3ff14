//! The tables of each version, in the words of either database.

/// What takes a database from each version to the next, beginning with an empty one. A step that
/// has been released is never edited.
pub const STEPS: &[&[&str]] = &[&[TABLES, MAKE_LOOKUPS], &[FENCE_VERSION_1, STAGING]];
pub const VERSION: i64 = STEPS.len() as i64;

/// Each blank of a step, and one database's word for it.
pub type Words = [(&'static str, &'static str); 5];

const TABLES: &str = "
CREATE TABLE pins (
    seq {serial},
    folded {text} NOT NULL UNIQUE,
    name {text} NOT NULL,
    entity {bytes} NOT NULL,
    fingerprint {bytes} NOT NULL
);
CREATE INDEX pins_by_fingerprint ON pins (fingerprint, seq);

CREATE TABLE mentions (
    fingerprint {bytes},
    entity {bytes},
    name {text} NOT NULL,
    PRIMARY KEY (fingerprint, entity)
) {keyed};

CREATE TABLE delegations (
    seq {serial},
    id {bytes} NOT NULL UNIQUE,
    subject {bytes} NOT NULL,
    object {bytes} NOT NULL,
    third_party {bytes},
    prune_after BIGINT,
    tagged BIGINT NOT NULL,
    body {bytes} NOT NULL
);
CREATE INDEX delegations_with_tags ON delegations (tagged) WHERE tagged = 1;
CREATE INDEX delegations_to_prune ON delegations (prune_after) WHERE prune_after IS NOT NULL;

CREATE TABLE revocations (
    seq {serial},
    target {bytes} NOT NULL,
    revoker {bytes} NOT NULL,
    prune_after BIGINT,
    body {bytes} NOT NULL,
    UNIQUE (target, revoker)
);
CREATE INDEX revocations_to_prune ON revocations (prune_after) WHERE prune_after IS NOT NULL;

CREATE TABLE facts (
    entity {bytes},
    folded {text},
    source {text},
    value {text},
    name {text} NOT NULL,
    expires BIGINT,
    PRIMARY KEY (entity, folded, source, value)
) {keyed};

CREATE TABLE records (
    kind {text},
    name {bytes},
    version BIGINT NOT NULL,
    fleeting BIGINT NOT NULL,
    expires BIGINT,
    value {text} NOT NULL,
    PRIMARY KEY (kind, name)
) {keyed};
CREATE INDEX records_by_expiry ON records (fleeting, expires) WHERE expires IS NOT NULL;

CREATE TABLE nonces (seq {serial}, mark {bytes} NOT NULL, expires BIGINT NOT NULL);

CREATE TABLE changes (seq {serial}, mark BIGINT NOT NULL, time BIGINT NOT NULL, body {bytes} NOT NULL);

CREATE TABLE audit (
    seq {number} PRIMARY KEY,
    time BIGINT NOT NULL,
    kind {text} NOT NULL,
    who {text} NOT NULL,
    what {text} NOT NULL,
    call_id {text},
    proof {bytes} NOT NULL,
    detail {text} NOT NULL,
    hash {bytes} NOT NULL
);
CREATE INDEX audit_by_call ON audit (call_id, seq) WHERE call_id IS NOT NULL;
CREATE TABLE audit_head (seq BIGINT NOT NULL, hash {bytes});
INSERT INTO audit_head (seq) VALUES (0);
";

/// The indexes that a large import may drop, and make again in the same write.
pub const MAKE_LOOKUPS: &str = "
CREATE INDEX delegations_by_subject ON delegations (subject, object, seq);
CREATE INDEX delegations_by_object ON delegations (object, seq);
CREATE INDEX delegations_by_third_party ON delegations (third_party) WHERE third_party IS NOT NULL;
";
pub const DROP_LOOKUPS: &str = "
DROP INDEX delegations_by_subject;
DROP INDEX delegations_by_object;
DROP INDEX delegations_by_third_party;
";

/// A process reads the version only when it connects. One that is connected already needs these
/// columns to bring its mirror up to date, to log a change, to audit and to spend a nonce. Each of
/// those fails once they are renamed.
const FENCE_VERSION_1: &str = "
ALTER TABLE changes RENAME COLUMN mark TO tag;
ALTER TABLE nonces RENAME COLUMN mark TO digest;
ALTER TABLE audit_head RENAME COLUMN hash TO last_hash;
";

/// A large import stores its rows in numbered batches. The wallet holds a row only if it has no
/// batch or its batch is published, and the views show just those.
const STAGING: &str = "
CREATE TABLE staging (
    published BIGINT NOT NULL,
    staged BIGINT NOT NULL,
    import BIGINT,
    time BIGINT NOT NULL,
    delays BIGINT NOT NULL
);
INSERT INTO staging (published, staged, time, delays) VALUES (0, 0, 0, 0);

ALTER TABLE mentions ADD COLUMN batch BIGINT;
ALTER TABLE delegations ADD COLUMN batch BIGINT;
ALTER TABLE revocations ADD COLUMN batch BIGINT;
CREATE INDEX mentions_by_batch ON mentions (batch) WHERE batch IS NOT NULL;
CREATE INDEX delegations_by_batch ON delegations (batch) WHERE batch IS NOT NULL;
CREATE INDEX revocations_by_batch ON revocations (batch) WHERE batch IS NOT NULL;

CREATE VIEW held_mentions AS SELECT fingerprint, entity, name FROM mentions
    WHERE COALESCE(batch, 0) <= (SELECT published FROM staging);
CREATE VIEW held_delegations AS
    SELECT seq, id, subject, object, third_party, prune_after, tagged, body FROM delegations
    WHERE COALESCE(batch, 0) <= (SELECT published FROM staging);
CREATE VIEW held_revocations AS SELECT seq, target, revoker, prune_after, body FROM revocations
    WHERE COALESCE(batch, 0) <= (SELECT published FROM staging);
";

pub fn worded(sql: &str, words: Words) -> String {
    let fill = |sql: String, (blank, word): (&str, &str)| sql.replace(blank, word);
    words.into_iter().fold(sql.to_owned(), fill)
}
