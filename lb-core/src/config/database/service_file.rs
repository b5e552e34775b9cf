//! libpq's service files, in which each `[name]` section holds a set of parameters.

use std::path::PathBuf;

use super::{file::read_file, parameters::Parameters};
use crate::model::InvalidValue;

/// Returns the parameters of `service` from the first of `files` that defines it.
pub(super) fn find(service: &str, files: &[PathBuf]) -> Result<Parameters, InvalidValue> {
    for path in files {
        let bytes = read_file("the service file", path)?;
        let found = section(&String::from_utf8_lossy(&bytes), service)
            .map_err(|problem| InvalidValue::new(format!("{}, {problem}", path.display())))?;
        if let Some(parameters) = found {
            return Ok(parameters);
        }
    }
    Err(InvalidValue::new(format!(
        "the service {service} is not defined; add it to ~/.pg_service.conf, or name its file in \
         PGSERVICEFILE"
    )))
}

fn section(text: &str, service: &str) -> Result<Option<Parameters>, String> {
    let (header, mut parameters) = (format!("[{service}]"), Parameters::default());
    let mut lines = (1..).zip(text.lines().map(str::trim));
    if !lines.any(|(_, line)| line.starts_with(&header)) {
        return Ok(None);
    }
    let settings = lines.take_while(|(_, line)| !line.starts_with('['));
    for (number, line) in settings.filter(|(_, line)| !line.is_empty() && !line.starts_with('#')) {
        let mut setting = Parameters::default();
        match line.split_once('=') {
            Some(("service", _)) => Err(InvalidValue::new("services cannot nest; remove the line")),
            Some((name, value)) => setting.set(name, value),
            None => Err(InvalidValue::new("write it as name=value")),
        }
        .map_err(|error| format!("line {number}: {error}"))?;
        // If a parameter is repeated, libpq keeps the first value.
        parameters.fill_from(setting);
    }
    Ok(Some(parameters))
}
