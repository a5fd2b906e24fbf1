//! `d1cn demo`: a federation on loopback that shows its work.

mod processes;

use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use indicatif::MultiProgress;

use super::output::{line, progress_bar};
use super::remote::Remote;
use super::serve;
use crate::config::Config;
use crate::model::event::EventKind;
use crate::model::record::Safety;
use crate::model::reports::cluster::ClusterReport;
use crate::model::reports::nodes::NodeReport;
use crate::model::reports::objects::ObjectReport;
use crate::model::reports::status::Status;
use crate::model::work::Lane;
use crate::types::{Pid, ReplicaStatus, url};
use processes::Processes;

/// With no progress for this long, the demo has failed. Large files get longer.
const STEP_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    /// Where it keeps all its state [default: a temporary folder, removed at the end]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Publish a copy of this folder instead of the samples
    #[arg(long, value_name = "DIR")]
    files: Option<PathBuf>,
    /// Run the Coordinating Node as this many processes
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=7))]
    hosts: u8,
    /// Stop once every policy is met, and fail if that does not happen
    #[arg(long)]
    exit: bool,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let stop = serve::stop_signal(&serve::Options { stop_with_stdin: false })?;
    let temporary = options
        .dir
        .is_none()
        .then(|| tempfile::Builder::new().prefix("d1cn-demo-").tempdir())
        .transpose()?;
    let dir = options
        .dir
        .as_deref()
        .or(temporary.as_ref().map(|it| it.path()))
        .map(std::path::absolute)
        .context("no folder")??;
    let mut demo = Processes::new(dir);
    let show = stop.run_until_cancelled(async {
        demo.set_up(options.files.as_deref(), options.hosts).await?;
        perform(&demo).await?;
        if !options.exit {
            suggest(&demo).await?;
            std::future::pending::<()>().await;
        }
        Ok(())
    });
    let outcome = show.await;
    demo.shut_down().await;
    match outcome {
        None if options.exit => bail!("stopped before every policy was met"),
        outcome => outcome.unwrap_or(Ok(())),
    }
}

/// Looks until `is_done`. Any change in what `look` gives counts as progress.
async fn watch<T: PartialEq>(
    demo: &Processes,
    what: &str,
    mut look: impl AsyncFnMut() -> anyhow::Result<(T, bool)>,
) -> anyhow::Result<T> {
    let (mut seen, mut since) = (None, Instant::now());
    loop {
        let trouble = match look().await {
            Ok((state, true)) => return Ok(state),
            Ok((state, false)) if seen.as_ref() != Some(&state) => {
                (seen, since) = (Some(state), Instant::now());
                None
            }
            other => other.err(),
        };
        if since.elapsed() > STEP_TIMEOUT + demo.allowance {
            let cause = trouble.map_or(String::new(), |cause| format!(" ({cause})"));
            bail!("gave up waiting for {what}{cause}; run with --dir to keep the logs in it");
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn perform(demo: &Processes) -> anyhow::Result<()> {
    let began = Instant::now();
    watch(demo, "the nodes to register", async || {
        let nodes: Vec<NodeReport> = demo.get("/api/nodes", &[]).await?;
        let is_known = |url| {
            nodes.iter().any(|it| {
                it.base_url == url || it.proposed.as_ref().is_some_and(|it| it.base_url == url)
            })
        };
        Ok(((), demo.members.iter().all(|member| is_known(member.node().base_url.clone()))))
    })
    .await?;
    for member in &demo.members {
        for action in ["approve", "harvest"] {
            demo.act(&format!("/api/node/{action}"), &[("id", Some(member.node().id.as_str()))])
                .await?;
        }
        line(format_args!(
            "Approved {} at {}, with {} objects.",
            member.node().id,
            member.node().base_url,
            member.originals()
        ));
    }
    let total = demo.members.iter().map(|member| member.originals() as u64).sum();
    follow_replication(demo, total).await?;
    line(format_args!(
        "All {total} objects have three verified copies on three nodes, after {:.1} s.",
        began.elapsed().as_secs_f32()
    ));
    corrupt_and_heal(demo).await
}

async fn follow_replication(demo: &Processes, total: u64) -> anyhow::Result<()> {
    let (bars, labels) = (
        MultiProgress::new(),
        [("harvested", total), ("copied", 2 * total), ("verified", 2 * total)],
    );
    let (bars, mut told) =
        (labels.map(|(label, length)| bars.add(progress_bar(label, length))), None::<Instant>);
    watch(demo, "every policy to be met", async || {
        let (status, nodes): (Status, Vec<NodeReport>) =
            (demo.get("/api/status", &[]).await?, demo.get("/api/nodes", &[]).await?);
        let verified = nodes.iter().map(|node| node.replicas).sum::<u64>().min(2 * total);
        let counts = [
            status.objects.total,
            (verified + status.backlog.get(&Lane::Verify).unwrap_or(&0)).min(2 * total),
            verified,
        ];
        let is_done = status.objects.safe >= total && status.audit.never_verified == 0;
        bars.iter().zip(counts).for_each(|(bar, count)| bar.set_position(count));
        if bars[0].is_hidden() && (is_done || told.is_none_or(|at| at.elapsed().as_secs() >= 1)) {
            told = Some(Instant::now());
            line(format_args!(
                "harvested {}/{total}, copied {}/{wanted}, verified {verified}/{wanted}",
                counts[0],
                counts[1],
                wanted = 2 * total
            ));
        }
        Ok(((counts, status.audit.never_verified), is_done))
    })
    .await?;
    bars.iter().for_each(|bar| bar.abandon());
    line("");
    Ok(())
}

fn flip_first_byte(path: &Path) -> std::io::Result<()> {
    let (mut file, mut byte) = (std::fs::File::options().read(true).write(true).open(path)?, [0]);
    file.read_exact(&mut byte)?;
    file.rewind()?;
    file.write_all(&[!byte[0]])
}

async fn explain(demo: &Processes, pid: &Pid) -> anyhow::Result<ObjectReport> {
    demo.get("/api/object", &[("pid", Some(pid.as_str()))]).await
}

async fn corrupt_and_heal(demo: &Processes) -> anyhow::Result<()> {
    let Some(pid) = demo.example() else { return Ok(()) };
    let copies = explain(demo, &pid).await?.explanation.copies;
    let is_sound_on = |node| {
        copies.iter().any(|copy| copy.node == node && copy.status == ReplicaStatus::Completed)
    };
    let mut replicas =
        demo.members.iter().map(|member| (member.node().id.clone(), member.replica_path(&pid)));
    let Some((victim, path)) =
        replicas.find(|(node, path)| is_sound_on(node.clone()) && path.exists())
    else {
        return Ok(());
    };
    flip_first_byte(&path)?;
    line(format_args!("Flipped a byte of {pid} on {victim}'s disk, and asked for an audit."));
    let events_before = explain(demo, &pid).await?.history.len();
    demo.act("/api/object/audit", &[("pid", Some(pid.as_str()))]).await?;
    let mut told = events_before;
    watch(demo, "the bad copy to be replaced", async || {
        let ObjectReport { explanation, history } = explain(demo, &pid).await?;
        for (event, node) in
            history.iter().skip(told).filter_map(|event| Some((event, event.node.as_ref()?)))
        {
            line(format_args!("  {:20} {node} {}", event.event, event.detail));
        }
        told = history.len();
        let was_replaced =
            history.iter().skip(events_before).any(|it| it.event == EventKind::CopyVerified);
        Ok((told, was_replaced && explanation.safety == Safety::Safe))
    })
    .await?;
    line("The bad copy was found and replaced.");
    Ok(())
}

fn quoted(text: impl std::fmt::Display) -> String {
    let text = text.to_string();
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-:%".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

async fn suggest(demo: &Processes) -> anyhow::Result<()> {
    let leader = demo.get::<ClusterReport>("/api/cluster", &[]).await?.leader;
    let (doomed, others): (Vec<_>, Vec<_>) =
        demo.hosts.iter().partition(|host| Some(&host.name) == leader.as_ref());
    let host = others.first().or(doomed.first()).context("no host runs")?;
    let d1cn = format!(
        "{} -c {}",
        quoted(std::env::current_exe()?.display()),
        quoted(host.config.display())
    );
    line("");
    line(format_args!(
        "The console: {}",
        Remote::new(&Config::load(&host.config)?)?.console_link()
    ));
    line("Worth trying, in another terminal:");
    let pid = demo.example();
    let explain = pid.as_ref().map(|pid| format!("object explain {}", quoted(pid)));
    for command in ["status", "tree", "node list", "actor restart planner"]
        .map(String::from)
        .into_iter()
        .chain(explain)
    {
        line(format_args!("  {d1cn} {command}"));
    }
    if let Some(pid) = pid {
        let (ca, pid) = (quoted(demo.dir.join("ca.crt").display()), url::encode(pid.as_str()));
        line(format_args!("  curl -L --cacert {ca} {}/v2/resolve/{pid}", host.base_url));
        line(format_args!(
            "  curl --cacert {ca} '{}/v2/query/solr/?q=snow+OR+soil&fl=id,title&wt=json'",
            host.base_url
        ));
    }
    line(format_args!("  cp SOME_FILE {}", quoted(demo.files_of(0).display())));
    if let Some((name, id)) = doomed
        .first()
        .filter(|_| others.len() >= 2)
        .and_then(|it| Some((&it.name, it.process.id()?)))
    {
        line(format_args!("{name} leads. Kill it, and see another take over:"));
        line(format_args!("  kill -9 {id}; sleep 3; {d1cn} cluster status"));
    }
    line("Ctrl-C stops the demo.");
    Ok(())
}
