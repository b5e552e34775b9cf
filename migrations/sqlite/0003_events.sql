-- The latest events, each as the JSON that the API gives.
CREATE TABLE events (
    seq   INTEGER PRIMARY KEY,
    event TEXT NOT NULL
) STRICT;
