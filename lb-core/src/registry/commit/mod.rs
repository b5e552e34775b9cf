pub(super) mod cluster;
pub(super) mod standalone;
