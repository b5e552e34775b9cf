//! Reads the files that PostgreSQL's settings name. Each error names its file.

use std::{io, path::Path};

use lb_input::read_at_most;

use crate::model::{InvalidValue, describe_io_error};

const MAX_FILE_BYTES: usize = 4 * 1024 * 1024;

/// `what` says what the file is for.
pub(super) fn read_file(what: &str, path: &Path) -> Result<Vec<u8>, InvalidValue> {
    read_at_most(path, MAX_FILE_BYTES).map_err(|error| unreadable(what, path, &error))
}

pub(super) fn unreadable(what: &str, path: &Path, error: &io::Error) -> InvalidValue {
    let (path, cause) = (path.display(), describe_io_error(error));
    InvalidValue::new(format!(
        "{what} {path} cannot be read ({cause}); check the path and the file"
    ))
}
