# promtool test rules alerts_test.yml
#
# Each rule is silent at first, and then fires for the fault and not for what is sound.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="scout",instance="a"}', values: 0x9}
      - {series: 'up{job="scout",instance="b"}', values: 1x9}
      - {series: 'up{job="other",instance="a"}', values: 0x9}
    alert_rule_test:
      - {alertname: ScoutNodeDown, eval_time: 1m}
      - alertname: ScoutNodeDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: scout, instance: a}
            exp_annotations: {summary: "a does not answer. Read its log, and start it again."}

  - interval: 1m
    input_series:
      - {series: 'scout_node_has_leader{volume="v",instance="a"}', values: 0x9}
      - {series: 'scout_node_has_leader{volume="v",instance="b"}', values: 0 1x8}
    alert_rule_test:
      - {alertname: ScoutNoLeader, eval_time: 0m}
      - alertname: ScoutNoLeader
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v, instance: a}
            exp_annotations: {summary: "a has no leader, so its calls wait. Check etcd and the network."}

  - interval: 1m
    input_series:
      - {series: 'scout_volume_nodes{volume="v",instance="a",state="lost"}', values: 0 1x9}
      - {series: 'scout_volume_nodes{volume="v",instance="b",state="lost"}', values: 0 1x9}
      - {series: 'scout_volume_nodes{volume="v",instance="a",state="connected"}', values: 3x9}
    alert_rule_test:
      - {alertname: ScoutNodeLost, eval_time: 5m}
      - alertname: ScoutNodeLost
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "A lost node keeps space out of use. Mount again on its host, or run scoutctl fence."}

  - interval: 1m
    input_series:
      - {series: 'scout_operation_errors_total{volume="v",instance="a",error="io"}', values: 0 0 0 1}
      - {series: 'scout_operation_errors_total{volume="v",instance="b",error="other"}', values: 0+9x3}
    alert_rule_test:
      - {alertname: ScoutIOErrors, eval_time: 2m}
      - alertname: ScoutIOErrors
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v, instance: a}
            exp_annotations: {summary: "Programs got EIO from a. Its log has the cause."}

  - interval: 1m
    input_series:
      - {series: 'scout_commit_duration_seconds_sum{volume="v",instance="a"}', values: 0+60x20}
      - {series: 'scout_commit_duration_seconds_sum{volume="v",instance="b"}', values: 0+1x20}
      - {series: 'scout_commit_duration_seconds_count{volume="v",instance="a"}', values: 0+30x20}
      - {series: 'scout_commit_duration_seconds_count{volume="v",instance="b"}', values: 0+30x20}
    alert_rule_test:
      - {alertname: ScoutCommitsSlow, eval_time: 10m}
      - alertname: ScoutCommitsSlow
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, instance: a}
            exp_annotations: {summary: "Commits on a take over a second. Check the device and the path to it."}

  - interval: 1m
    input_series:
      - {series: 'scout_figures_age_seconds{volume="v",instance="a",figures="repos"}', values: 0+60x20}
      - {series: 'scout_figures_age_seconds{volume="v",instance="a",figures="objects"}', values: 7200x20}
      - {series: 'scout_figures_age_seconds{volume="v",instance="b",figures="objects"}', values: 85800+60x20}
    alert_rule_test:
      - {alertname: ScoutFiguresStale, eval_time: 15m}
      - alertname: ScoutFiguresStale
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, instance: a, figures: repos}
            exp_annotations: {summary: "a has no news of the repos, so other alerts may be wrong. Run scoutctl status."}
          - exp_labels: {severity: warning, volume: v, instance: b, figures: objects}
            exp_annotations: {summary: "b has no news of the objects, so other alerts may be wrong. Run scoutctl status."}

  - interval: 1m
    input_series:
      - {series: 'scout_volume_damaged_ranges{volume="v",instance="a"}', values: 0 1}
      - {series: 'scout_volume_damaged_ranges{volume="v",instance="b"}', values: 0 0}
    alert_rule_test:
      - {alertname: ScoutMetadataDamaged, eval_time: 0m}
      - alertname: ScoutMetadataDamaged
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v}
            exp_annotations: {summary: "Metadata was lost with a bad block. Unmount, and run scoutctl check --repair."}

  - interval: 1m
    input_series:
      - {series: 'scout_volume_damaged_files{volume="v",instance="a"}', values: 0 1 1 1 1}
      - {series: 'scout_bad_blocks_found_total{volume="v",instance="a"}', values: 0 0 3 3 3}
    alert_rule_test:
      - {alertname: ScoutDataDamaged, eval_time: 2m}
      - alertname: ScoutDataDamaged
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v}
            exp_annotations: {summary: "Files have bad blocks on the device that no copy has healed. Run scoutctl scrub --list."}
      - {alertname: ScoutDeviceHasBadBlocks, eval_time: 1m}
      - alertname: ScoutDeviceHasBadBlocks
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "Blocks of file data have gone bad on the device. Check the hardware, and run scoutctl scrub."}

  - interval: 1m
    input_series:
      - {series: 'scout_volume_free_bytes{volume="v",region="metadata"}', values: 9x20}
      - {series: 'scout_volume_size_bytes{volume="v",region="metadata"}', values: 100x20}
      - {series: 'scout_volume_free_bytes{volume="v",region="data"}', values: 15x20}
      - {series: 'scout_volume_size_bytes{volume="v",region="data"}', values: 100x20}
    alert_rule_test:
      - {alertname: ScoutVolumeNearlyFull, eval_time: 14m}
      - alertname: ScoutVolumeNearlyFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, region: metadata}
            exp_annotations: {summary: "The metadata region is nearly full. Delete or release files, or run scoutctl grow."}

  - interval: 1m
    input_series:
      - {series: 'scout_operation_errors_total{volume="v",error="no_space"}', values: 0 0 0 1}
      - {series: 'scout_operation_errors_total{volume="v",error="quota"}', values: 0+9x3}
    alert_rule_test:
      - {alertname: ScoutVolumeFull, eval_time: 2m}
      - alertname: ScoutVolumeFull
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v}
            exp_annotations: {summary: "Programs got ENOSPC. Delete or release files, or run scoutctl grow."}

  - interval: 1m
    input_series:
      - {series: 'scout_volume_level0_depth{volume="v",instance="a"}', values: 15 16x20}
      - {series: 'scout_volume_level0_depth{volume="v",instance="b"}', values: 15 16x20}
    alert_rule_test:
      - {alertname: ScoutCompactionBehind, eval_time: 15m}
      - alertname: ScoutCompactionBehind
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "Compaction is behind, and slows commits. Check the device, and the space for metadata."}

  - interval: 1m
    input_series:
      - {series: 'scout_volume_longest_lock_wait_seconds{volume="v",instance="a"}', values: 0+60x9}
      - {series: 'scout_volume_longest_lock_wait_seconds{volume="v",instance="b"}', values: 0+60x9}
    alert_rule_test:
      - {alertname: ScoutLockWaitLong, eval_time: 2m}
      - alertname: ScoutLockWaitLong
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "A node has waited over a minute for a lock. See who has it with scoutctl top."}

  - interval: 1m
    input_series:
      - {series: 'scout_volume_agents{volume="v"}', values: 1 0x9}
      - {series: 'scout_archive_repos{volume="v"}', values: 1x9}
      - {series: 'scout_volume_agents{volume="scratch"}', values: 0x9}
      - {series: 'scout_archive_repos{volume="scratch"}', values: 0x9}
    alert_rule_test:
      - {alertname: ScoutNoAgent, eval_time: 5m}
      - alertname: ScoutNoAgent
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v}
            exp_annotations: {summary: "No agent runs, so nothing is archived or staged. Start scoutd archive."}

  - interval: 1m
    input_series:
      - {series: 'scout_archive_overdue_seconds{volume="v",instance="a"}', values: 3600+60x9}
      - {series: 'scout_archive_overdue_seconds{volume="v",instance="b"}', values: 3600+60x9}
    alert_rule_test:
      - {alertname: ScoutArchiveOverdue, eval_time: 5m}
      - alertname: ScoutArchiveOverdue
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "A file's copy is over an hour late. Run scoutctl queue."}

  - interval: 1m
    input_series:
      - {series: 'scout_archive_failing_files{volume="v",instance="a"}', values: 0 2x40}
      - {series: 'scout_archive_failing_files{volume="v",instance="b"}', values: 0 2x40}
    alert_rule_test:
      - {alertname: ScoutArchiveFailing, eval_time: 30m}
      - alertname: ScoutArchiveFailing
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "The agent cannot copy some files. Run scoutctl queue."}

  - interval: 1m
    input_series:
      - {series: 'scout_archive_no_rule_files{volume="v",instance="a"}', values: 0 7x40 0}
      - {series: 'scout_archive_no_rule_files{volume="v",instance="b"}', values: 0 7x40 0}
    alert_rule_test:
      - {alertname: ScoutFilesMatchNoRule, eval_time: 30m}
      - alertname: ScoutFilesMatchNoRule
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "Some files match no rule, and so are not archived. Run scoutctl find --no-rule."}
      - {alertname: ScoutFilesMatchNoRule, eval_time: 42m}

  - interval: 1m
    input_series:
      - {series: 'scout_volume_longest_stage_wait_seconds{volume="v",instance="a"}', values: 900+60x9}
      - {series: 'scout_volume_longest_stage_wait_seconds{volume="v",instance="b"}', values: 900+60x9}
    alert_rule_test:
      - {alertname: ScoutStageWaitLong, eval_time: 1m}
      - alertname: ScoutStageWaitLong
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v}
            exp_annotations: {summary: "A program has waited over 15 minutes for offline data. Run scoutctl queue."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_components{volume="v",repo="cold",instance="a",state="failed"}', values: 0 1 1 stale}
      - {series: 'scout_repo_components{volume="v",repo="cold",instance="b",state="failed"}', values: 0 1x9}
      - {series: 'scout_repo_components{volume="v",repo="cold",instance="b",state="ok"}', values: 6 5x9}
    alert_rule_test:
      - {alertname: ScoutComponentLost, eval_time: 1m}
      - alertname: ScoutComponentLost
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, repo: cold}
            exp_annotations: {summary: "Repo cold has lost 1 of its components. Run scoutctl repo status."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_margin{volume="v",repo="cold"}', values: 1 0x9}
      - {series: 'scout_repo_components{volume="v",repo="cold",state="failed"}', values: 1 2x9}
      - {series: 'scout_repo_margin{volume="v",repo="rotten"}', values: 1 0x9}
      - {series: 'scout_repo_degraded_objects{volume="v",repo="rotten"}', values: 1x9}
      - {series: 'scout_repo_margin{volume="v",repo="bucket"}', values: 0x9}
      - {series: 'scout_repo_components{volume="v",repo="bucket",state="failed"}', values: 0x9}
    alert_rule_test:
      - {alertname: ScoutRepoNoMargin, eval_time: 1m}
      - alertname: ScoutRepoNoMargin
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v, repo: cold}
            exp_annotations: {summary: "Repo cold cannot lose another component. Replace what has failed, and run scoutctl repo rebuild."}
          - exp_labels: {severity: critical, volume: v, repo: rotten}
            exp_annotations: {summary: "Repo rotten cannot lose another component. Replace what has failed, and run scoutctl repo rebuild."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_margin{volume="v",repo="cold",instance="a"}', values: 0 -1 -1}
      - {series: 'scout_repo_margin{volume="v",repo="sound",instance="a"}', values: 0x9}
    alert_rule_test:
      - {alertname: ScoutRepoUnreadable, eval_time: 1m}
      - alertname: ScoutRepoUnreadable
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, volume: v, repo: cold}
            exp_annotations: {summary: "Repo cold has objects that cannot be read. Bring back what has failed, and run scoutctl repo rebuild."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_degraded_objects{volume="v",repo="cold",instance="a"}', values: 3x20}
      - {series: 'scout_repo_degraded_objects{volume="v",repo="sound",instance="a"}', values: 0x20}
    alert_rule_test:
      - {alertname: ScoutObjectsDegraded, eval_time: 14m}
      - alertname: ScoutObjectsDegraded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, repo: cold}
            exp_annotations: {summary: "Repo cold has objects that lack pieces. Run scoutctl repo rebuild."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_writable{volume="v",repo="cold",instance="a"}', values: 0x20}
      - {series: 'scout_repo_writable{volume="v",repo="sound",instance="a"}', values: 1x20}
    alert_rule_test:
      - {alertname: ScoutRepoNotWritable, eval_time: 14m}
      - alertname: ScoutRepoNotWritable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, repo: cold}
            exp_annotations: {summary: "Repo cold has no place for new objects. Run scoutctl repo status."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_free_bytes{volume="v",repo="cold",instance="a"}', values: 9x20}
      - {series: 'scout_repo_free_bytes{volume="v",repo="sound",instance="a"}', values: 11x20}
      - {series: 'scout_repo_size_bytes{volume="v",repo="cold",instance="a"}', values: 100x20}
      - {series: 'scout_repo_size_bytes{volume="v",repo="sound",instance="a"}', values: 100x20}
    alert_rule_test:
      - {alertname: ScoutRepoNearlyFull, eval_time: 14m}
      - alertname: ScoutRepoNearlyFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, repo: cold}
            exp_annotations: {summary: "Repo cold is nearly full. Run scoutctl repo gc, or add caps."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_namespace_failing{volume="v",repo="cold",instance="a"}', values: 1x20}
      - {series: 'scout_repo_namespace_failing{volume="v",repo="sound",instance="a"}', values: 0x20}
      - {series: 'scout_repo_namespace_overdue_seconds{volume="v",repo="late"}', values: 4000x20}
    alert_rule_test:
      - {alertname: ScoutNamespaceNotStored, eval_time: 14m}
      - alertname: ScoutNamespaceNotStored
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, repo: cold}
            exp_annotations: {summary: "A recovery from repo cold would lack recent changes. Run scoutctl repo status."}
          - exp_labels: {severity: warning, volume: v, repo: late}
            exp_annotations: {summary: "A recovery from repo late would lack recent changes. Run scoutctl repo status."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_problems{volume="v",repo="cold",instance="a"}', values: 1x360}
      - {series: 'scout_repo_problems{volume="v",repo="sound",instance="a"}', values: 0x360}
    alert_rule_test:
      - {alertname: ScoutRepoNeedsAttention, eval_time: 5h}
      - alertname: ScoutRepoNeedsAttention
        eval_time: 6h
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, repo: cold}
            exp_annotations: {summary: "Repo cold has had a problem for six hours. Run scoutctl repo status."}

  - interval: 1m
    input_series:
      - {series: 'scout_repo_scrub_age_seconds{volume="v",repo="cold",instance="a"}', values: 7776001x60}
      - {series: 'scout_repo_scrub_age_seconds{volume="v",repo="sound",instance="a"}', values: 86400x60}
    alert_rule_test:
      - {alertname: ScoutScrubOverdue, eval_time: 59m}
      - alertname: ScoutScrubOverdue
        eval_time: 1h
        exp_alerts:
          - exp_labels: {severity: warning, volume: v, repo: cold}
            exp_annotations: {summary: "Repo cold has not been verified for 90 days. Run scoutctl repo scrub."}
