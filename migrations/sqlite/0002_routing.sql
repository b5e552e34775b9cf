-- Quotas are text, like 1000/1d.
ALTER TABLE servers ADD COLUMN quota TEXT;
ALTER TABLE servers ADD COLUMN edited_quota TEXT;

CREATE TABLE quota_use (
    server       TEXT PRIMARY KEY REFERENCES servers (id) ON DELETE CASCADE,
    period_began INTEGER NOT NULL,
    requests     INTEGER NOT NULL
) STRICT;

-- Any of a pool's keys can be edited. Each edit is {"value": …, "over": the file's value then}.
ALTER TABLE pools ADD COLUMN edits TEXT NOT NULL DEFAULT '{}';
-- It was made through the API, and stays when it has neither servers nor edits.
ALTER TABLE pools ADD COLUMN created INTEGER NOT NULL DEFAULT 0;
UPDATE pools
SET edits = json_object('strategy', json_object('value', edited_strategy, 'over', strategy))
WHERE edited_strategy IS NOT NULL;
ALTER TABLE pools DROP COLUMN strategy;
ALTER TABLE pools DROP COLUMN edited_strategy;

-- What there is only one of, as JSON. `routes` is here only while an operator has edited them.
CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
) STRICT;
