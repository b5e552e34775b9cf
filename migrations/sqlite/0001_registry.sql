-- "STYD": tells this database from another program's.
PRAGMA application_id = 1398036804;

-- Times are Unix milliseconds. Weights are decimal text. An `edited_` column holds an operator's
-- value, which wins over the column of the same name.
CREATE TABLE servers (
    id                     TEXT PRIMARY KEY,
    position               INTEGER NOT NULL, -- the order of joining
    source                 TEXT NOT NULL CHECK (source IN ('registered', 'config')),
    registered_at          INTEGER NOT NULL,
    pool                   TEXT NOT NULL,
    url                    TEXT NOT NULL,
    weight                 TEXT NOT NULL,
    backup                 INTEGER NOT NULL,
    max_connections        INTEGER,
    drain                  INTEGER NOT NULL,
    ttl                    TEXT,
    health                 TEXT NOT NULL, -- JSON
    labels                 TEXT NOT NULL, -- JSON
    edited_weight          TEXT,
    edited_backup          INTEGER,
    edited_max_connections INTEGER,
    edited_drain           INTEGER,
    registration           TEXT NOT NULL -- JSON: what a `config` server registered as, or null
) STRICT;

CREATE TABLE evictions (
    server     TEXT PRIMARY KEY REFERENCES servers (id) ON DELETE CASCADE,
    evicted_at INTEGER NOT NULL,
    reason     TEXT NOT NULL,
    in_outage  INTEGER NOT NULL -- its pool had no healthy member, so it is still probed
) STRICT;

-- Only pools that an operator has edited. The others follow from their servers and the file.
CREATE TABLE pools (
    name            TEXT PRIMARY KEY,
    strategy        TEXT, -- the file's value when the edit was made
    edited_strategy TEXT
) STRICT;
