pub(super) mod handover;
pub(super) mod reload;
pub(super) mod views;
