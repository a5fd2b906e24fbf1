fn main() -> std::process::ExitCode {
    d1cn::run()
}
