use super::*;

fn resolve(args: ServeArgs, variables: &[(&str, &str)]) -> Settings {
    let variable = |name: &str| variables.iter().find(|v| v.0 == name).map(|v| v.1.into());
    Settings::resolve(args, &Variables(variable)).map_err(|error| error.to_string()).unwrap()
}

#[test]
fn the_defaults_are_as_documented() {
    let settings = resolve(ServeArgs::default(), &[("STEELYARD_LISTEN", "")]);
    assert_eq!(settings.listeners.proxy.to_string(), "0.0.0.0:8080");
    assert_eq!(settings.listeners.admin.to_string(), "127.0.0.1:8900");
    assert_eq!(settings.database, Database::File("steelyard.db".into()));
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("lb.yaml");
    let yaml =
        "{listen: 1, admin: 1, workers: 1, database: a.db, pools: {default: {servers: [f]}}}";
    std::fs::write(&file, yaml).unwrap();
    let args = ServeArgs { listen: "3".parse().ok(), config: Some(file), ..Default::default() };
    let variables =
        [("STEELYARD_LISTEN", "2"), ("STEELYARD_ADMIN", "2"), ("STEELYARD_BACKEND", "v:1, v:2")];
    let settings = resolve(args, &variables);
    assert_eq!((settings.listeners.proxy.port(), settings.listeners.admin.port()), (3, 2));
    assert_eq!((settings.workers.get(), settings.config.servers().count()), (1, 2));
    assert_eq!(settings.database, Database::File(folder.path().join("a.db")));
}

#[test]
fn the_demo_stays_on_loopback_and_out_of_the_real_database() {
    let args = ServeArgs { demo: true, ..Default::default() };
    let settings = resolve(args, &[("STEELYARD_DATABASE", "real.db")]);
    assert_eq!(
        (settings.listeners.proxy.to_string(), settings.database),
        ("127.0.0.1:8080".into(), Database::Memory)
    );
}
