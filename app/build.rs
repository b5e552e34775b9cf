//! Compiles the dashboard for the browser, so that plain `cargo build` gives a whole product.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    #[cfg(feature = "ssr")]
    if let Err(error) = bundle::build() {
        println!("cargo::error=building the browser bundle: {error}");
    }
}

#[cfg(feature = "ssr")]
mod bundle {
    use std::{
        env,
        error::Error,
        fs,
        io::Write,
        path::{Path, PathBuf},
        process::{Command, Stdio},
    };

    use flate2::{Compression, write::GzEncoder};
    use wasm_bindgen_cli_support::Bindgen;

    const TARGET: &str = "wasm32-unknown-unknown";
    /// The bundle's inputs. A change to the server's code alone does not rebuild the bundle.
    const SOURCES: [&str; 11] = [
        "src/lib.rs",
        "src/dashboard",
        "Cargo.toml",
        "../Cargo.toml",
        "../Cargo.lock",
        "../lb-input/Cargo.toml",
        "../lb-input/src",
        "../lb-core/src/lib.rs",
        "../lb-core/src/compat",
        "../lb-core/src/model",
        "../lb-core/src/balance",
    ];

    /// Leaves `steelyard.js` and `steelyard.wasm.gz` in `OUT_DIR`. Both are empty if no compiler
    /// here can target wasm.
    pub fn build() -> Result<(), Box<dyn Error>> {
        for source in SOURCES {
            println!("cargo::rerun-if-changed={source}");
        }
        let out = PathBuf::from(env::var("OUT_DIR")?);
        let Some(rustc) = wasm_compiler() else {
            println!(
                "cargo::warning=no compiler for {TARGET}, so the dashboard will not be live; \
                 run `rustup target add {TARGET}` or `make setup`, then build again"
            );
            // A path that never exists makes the next build look again.
            println!("cargo::rerun-if-changed={}", out.join("no-wasm-compiler").display());
            fs::write(out.join("steelyard.js"), "")?;
            return Ok(fs::write(out.join("steelyard.wasm.gz"), "")?);
        };

        let wasm = compile(&rustc, &out)?;
        Bindgen::new()
            .input_path(wasm)
            .out_name("steelyard")
            .web(true)?
            .remove_name_section(true)
            .generate(&out)?;
        let mut packed = GzEncoder::new(Vec::new(), Compression::best());
        packed.write_all(&fs::read(out.join("steelyard_bg.wasm"))?)?;
        Ok(fs::write(out.join("steelyard.wasm.gz"), packed.finish()?)?)
    }

    /// Finds a compiler that can target wasm: Cargo's own, or else the one that
    /// `scripts/wasm-rustc-from-debian` installs.
    fn wasm_compiler() -> Option<PathBuf> {
        let cache = env::var_os("XDG_CACHE_HOME")
            .filter(|cache| !cache.is_empty())
            .map(PathBuf::from)
            .or_else(|| env::home_dir().map(|home| home.join(".cache")));
        let fallback = cache.map(|cache| cache.join("wasm-rustc/rustc"));
        env::var_os("RUSTC").map(PathBuf::from).into_iter().chain(fallback).find(|rustc| {
            let asked =
                Command::new(rustc).args(["--print", "target-libdir", "--target", TARGET]).output();
            asked.is_ok_and(|asked| {
                Path::new(String::from_utf8_lossy(&asked.stdout).trim()).is_dir()
            })
        })
    }

    fn compile(rustc: &Path, out: &Path) -> Result<PathBuf, Box<dyn Error>> {
        // OUT_DIR is <target>/<profile>/build/<package>/out. Build in a folder beside the profiles,
        // which the outer Cargo has not locked, and which check, clippy, test and release all
        // share.
        let folder = out.ancestors().nth(4).unwrap_or(out).join("browser");
        let mut cargo = Command::new(env::var("CARGO")?);
        cargo
            .args(["rustc", "--lib", "--crate-type", "cdylib", "--profile", "wasm"])
            .args(["--no-default-features", "--features", "hydrate", "--target", TARGET])
            .arg("--target-dir")
            .arg(&folder);
        if env::var("PROFILE")? == "release" {
            cargo.args(["--", "-Clto=fat", "-Ccodegen-units=1"]);
        }
        for (name, _) in env::vars_os() {
            let name = name.to_string_lossy();
            if name.starts_with("CARGO_FEATURE_") || name.starts_with("CARGO_CFG_") {
                cargo.env_remove(&*name);
            }
        }
        cargo
            .env_remove("CARGO_ENCODED_RUSTFLAGS")
            .env_remove("RUSTC_WORKSPACE_WRAPPER")
            .env("RUSTC", rustc)
            // Lets one build of the dependencies serve both with and without LTO.
            .env("RUSTFLAGS", "-Cembed-bitcode=yes")
            .stdout(Stdio::null());
        if !cargo.status()?.success() {
            return Err("the nested cargo build failed, as shown below".into());
        }
        Ok(folder.join(TARGET).join("wasm/steelyard.wasm"))
    }
}
