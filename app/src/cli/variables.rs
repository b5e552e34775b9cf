//! Reads settings from environment variables, and tokens from variables or files.

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    str::FromStr,
};

use lb_core::{
    config::{Database, decode_text, read_at_most},
    model::{FieldError, InvalidValue, describe_io_error},
};

use crate::admin::{Role, Token};

const MAX_TOKEN_FILE_BYTES: usize = 8192;

/// A variable that is empty or blank counts as not set.
pub struct Variables<F>(pub F);

pub fn environment() -> Variables<impl Fn(&str) -> Option<OsString>> {
    Variables(|name: &str| std::env::var_os(name))
}

impl<F: Fn(&str) -> Option<OsString>> Variables<F> {
    pub fn path(&self, name: &str) -> Option<PathBuf> {
        self.0(name)
            .filter(|value| !value.as_encoded_bytes().trim_ascii().is_empty())
            .map(PathBuf::from)
    }

    /// The flag's value if there is one, or else the variable's.
    pub fn or<T: FromStr<Err = InvalidValue>>(
        &self,
        flag: Option<T>,
        name: &str,
    ) -> Result<Option<T>, FieldError> {
        let Some(value) = self.path(name).filter(|_| flag.is_none()) else { return Ok(flag) };
        value
            .to_string_lossy()
            .parse()
            .map(Some)
            .map_err(|error: InvalidValue| error.in_field(name))
    }

    /// The flag is parsed here and not by clap, whose errors would repeat a password.
    pub fn database(&self, flag: Option<PathBuf>) -> Result<Option<Database>, FieldError> {
        let name = if flag.is_some() { "--database" } else { "STEELYARD_DATABASE" };
        let named = flag.or_else(|| self.path(name));
        named.map(|it| Database::from_path(&it)).transpose().map_err(|error| error.in_field(name))
    }

    /// Reads the role's variable, or the file named by the same variable with the suffix `_FILE`.
    pub fn token(&self, role: Role) -> Result<Option<Token>, FieldError> {
        let (name, file_name) = (role.variable(), format!("{}_FILE", role.variable()));
        match (self.or(None, name)?, self.path(&file_name)) {
            (Some(_), Some(_)) => {
                Err(InvalidValue::new(format!("{file_name} is set too; keep one")).in_field(name))
            }
            (_, Some(path)) => read_token(&path, &file_name).map(Some),
            (token, None) => Ok(token),
        }
    }
}

/// An error names `setting` and not the path, because the path may be a token given by mistake.
pub fn read_token(path: &Path, setting: &str) -> Result<Token, FieldError> {
    let read = read_at_most(path, MAX_TOKEN_FILE_BYTES).map_err(|error| {
        let cause = describe_io_error(&error);
        InvalidValue::new(format!(
            "its file cannot be read ({cause}); give the path of one that holds the token"
        ))
    });
    read.and_then(|bytes| decode_text(&bytes)?.parse()).map_err(|error| error.in_field(setting))
}

/// One value or more, with commas or spaces between them.
#[derive(Clone, Debug)]
pub struct ValueList<T>(pub Vec<T>);

impl<T: FromStr<Err = InvalidValue>> FromStr for ValueList<T> {
    type Err = InvalidValue;

    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let values =
            text.split(|c: char| c == ',' || c.is_whitespace()).filter(|it| !it.is_empty());
        match values.map(str::parse).collect::<Result<Vec<T>, _>>()? {
            values if values.is_empty() => {
                Err(InvalidValue::new("it lists nothing; give a value, or leave it out"))
            }
            values => Ok(Self(values)),
        }
    }
}
