//! Settings for logs and grace periods. The library only parses them, and the embedding program
//! applies them.

use std::{
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use serde::Deserialize;

use super::keyword_enum;
use crate::model::{
    ConfigDuration, InvalidValue, Shorthand, Switch, deserialize_from_str, deserialize_shorthand,
};

keyword_enum!(LogFormat, "text or json", { #[default] Text = "text" | "plain", Json = "json" });
keyword_enum!(LogLevel, "error, warn, info or debug", {
    Error = "error",
    Warn = "warn" | "warning",
    #[default] Info = "info",
    Debug = "debug",
});
keyword_enum!(AccessFormat, "json, combined or csv", {
    #[default] Json = "json" | "jsonl" | "ndjson",
    Combined = "combined",
    Csv = "csv",
});

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section such as {format: json, level: warn}")]
pub struct LogConfig {
    pub format: Option<LogFormat>,
    pub level: Option<LogLevel>,
}

/// Where the access log goes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum AccessSink {
    #[default]
    Off,
    StandardOutput,
    File(PathBuf),
}

impl FromStr for AccessSink {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        match (text.trim(), text.parse()) {
            (_, Ok(Switch(false))) => Ok(Self::Off),
            ("-" | "stdout" | "/dev/stdout", _) | (_, Ok(Switch(true))) => Ok(Self::StandardOutput),
            ("", _) => Err(InvalidValue::new("is empty; name a file, or write stdout or off")),
            (path, _) => Ok(Self::File(path.into())),
        }
    }
}

deserialize_from_str!(AccessSink, deserialize_any, "a file's path, stdout or off");

/// `access_log: {path: FILE, format: csv}`, or just the path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessLogConfig {
    pub sink: AccessSink,
    pub format: Option<AccessFormat>,
}

impl AccessLogConfig {
    pub fn format(&self) -> AccessFormat {
        let is_csv =
            |path: &Path| path.extension().is_some_and(|it| it.eq_ignore_ascii_case("csv"));
        self.format.unwrap_or(match &self.sink {
            AccessSink::File(path) if is_csv(path) => AccessFormat::Csv,
            _ => AccessFormat::default(),
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct AccessLogKeys {
    path: AccessSink,
    format: Option<AccessFormat>,
}

impl Shorthand for AccessLogConfig {
    const EXPECTED: &'static str = "a file's path, or a section with `path` and `format`";
    type Long = AccessLogKeys;

    fn from_short(word: &str) -> Result<Self, InvalidValue> {
        if word.parse::<AccessFormat>().is_ok() {
            let advice = format!("{word} is a format; write {{path: access.log, format: {word}}}");
            return Err(InvalidValue::new(advice));
        }
        Ok(Self { sink: word.parse()?, format: None })
    }

    fn from_long(keys: AccessLogKeys) -> Result<Self, InvalidValue> {
        Ok(Self { sink: keys.path, format: keys.format })
    }
}

deserialize_shorthand!(AccessLogConfig);

/// How long requests in flight have to finish.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a section such as {stop: 30s, upgrade: 1h}")]
pub struct Grace {
    stop: Option<ConfigDuration>,
    upgrade: Option<ConfigDuration>,
}

impl Grace {
    pub fn at_stop(self) -> Duration {
        self.stop.map_or(Duration::from_secs(30), ConfigDuration::get)
    }

    /// The default is longer than for a stop, because nothing waits for the old process to exit.
    pub fn at_upgrade(self) -> Duration {
        self.upgrade.map_or(Duration::from_secs(60 * 60), ConfigDuration::get)
    }
}
