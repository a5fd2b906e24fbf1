//! The `d1cn` program.

/// glibc's allocator keeps an arena for each thread that has blocked, and is slower with small values.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    d1cn::run()
}
