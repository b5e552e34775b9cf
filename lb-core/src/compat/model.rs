//! The released names of `model`.

#[deprecated(note = "use `describe_io_error`")]
pub fn file_trouble(error: &std::io::Error) -> String {
    crate::model::describe_io_error(error)
}
