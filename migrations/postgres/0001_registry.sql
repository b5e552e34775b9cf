-- Nodes of the last version go on using these tables while an upgrade rolls through, so a later
-- migration may add to them, and may not take from them.

-- One row. A node locks it to write, so changes have one order, which `revision` counts.
CREATE TABLE steelyard_registry (
    only_row   boolean PRIMARY KEY DEFAULT true CHECK (only_row),
    revision   bigint NOT NULL,
    routes     json, -- only while an operator has edited them
    cookie_key json
);
INSERT INTO steelyard_registry (revision) VALUES (0);

-- What each of the latest revisions touched, so that a node reads no more than that.
CREATE TABLE steelyard_changes (
    revision bigint PRIMARY KEY,
    servers  text[] NOT NULL,
    settings boolean NOT NULL -- pools or routes
);

-- `json` and not `jsonb`, which refuses some text that a probe's settings may hold.
CREATE TABLE steelyard_servers (
    id        text PRIMARY KEY,
    revision  bigint NOT NULL,
    record    json NOT NULL,
    eviction  json,
    leaving   boolean NOT NULL DEFAULT false,
    quota_use json -- as the last node to save it had counted
);

-- A lease that has lapsed has no row. With no index on `ends_at`, a renewal writes none.
CREATE TABLE steelyard_leases (
    server  text PRIMARY KEY REFERENCES steelyard_servers (id) ON DELETE CASCADE,
    ttl     interval NOT NULL,
    ends_at timestamptz NOT NULL
) WITH (fillfactor = 50);

CREATE TABLE steelyard_pools (
    name   text PRIMARY KEY,
    record json NOT NULL
);

CREATE TABLE steelyard_nodes (
    name         text PRIMARY KEY,
    process      bigint NOT NULL, -- random, to tell two nodes of one name apart
    about        json NOT NULL,
    seen_at      timestamptz NOT NULL,
    steady_since timestamptz NOT NULL, -- it has been in touch without a break since then
    stopped      boolean NOT NULL DEFAULT false,
    outlook      json NOT NULL, -- the servers that it does not find healthy
    edition      bigint NOT NULL, -- random, and new with each outlook
    revision     bigint NOT NULL -- what it knew of the registry when the outlook last held
);

-- Each node has its own. Those of an import are under the empty name, until a node takes them.
CREATE TABLE steelyard_events (
    node  text NOT NULL,
    seq   bigint NOT NULL,
    event json NOT NULL,
    PRIMARY KEY (node, seq)
);

-- Who has events. A node with none goes on from those of the node that was seen last.
CREATE VIEW steelyard_histories AS
SELECT name, seen_at
FROM (SELECT name, seen_at FROM steelyard_nodes UNION ALL SELECT '', '-infinity') AS owners
WHERE EXISTS (SELECT FROM steelyard_events WHERE node = name);
