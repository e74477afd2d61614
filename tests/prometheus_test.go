//go:build packages

package tests

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"
)

func TestPackagedAlertRulesPassPromtool(t *testing.T) {
	c := newBareCluster(t, clusterOptions{})
	c.sh(`cd "$1"; promtool check rules alerts.yml; promtool test rules alerts_test.yml`, c.source("packaging/prometheus"))
}

// A prometheus is the system's, on loopback, with the rules as they are shipped.
type prometheus struct {
	c   *cluster
	url string
}

func (c *cluster) startPrometheus(target string) prometheus {
	c.t.Helper()
	c.must(os.WriteFile(c.path("prometheus.yml"), fmt.Appendf(nil, `global: {scrape_interval: 2s, evaluation_interval: 2s}
rule_files: [%q]
scrape_configs:
  - job_name: scout
    static_configs: [{targets: [%q]}]
`, c.source("packaging/prometheus/alerts.yml"), target), 0o644))
	address := c.freePorts(1)[0]
	c.spawn("prometheus", command{args: []string{
		"prometheus", "--config.file", "prometheus.yml", "--storage.tsdb.path", "tsdb", "--web.listen-address", address,
	}})
	p := prometheus{c, "http://" + address}
	c.eventually("Prometheus to be ready", func() bool { return httpGet(p.url+"/-/ready") != "" })
	return p
}

// labels returns one label of each series in the answer to a query, sorted. The query must be fit for a URL.
func (p prometheus) labels(query, label string) (values []string) {
	p.c.t.Helper()
	type answer struct {
		Data struct {
			Result []struct{ Metric map[string]string }
		}
	}
	answers := decode[answer](p.c, httpGet(p.url+"/api/v1/query?query="+query))
	if len(answers) != 1 {
		p.c.t.Fatalf("Prometheus has no answer to %s", query)
	}
	for _, series := range answers[0].Data.Result {
		values = append(values, series.Metric[label])
	}
	slices.Sort(values)
	return values
}

// Only a mount is scraped, and nobody reads or writes after the folder has gone.
func TestPackagedAlertFiresForALostComponent(t *testing.T) {
	c := newCluster(t, clusterOptions{timeout: 5 * time.Minute})
	target := c.freePorts(1)[0]
	a := c.mount("a", "--metrics", target)
	agent := c.startAgent()
	a.write("f", "hello")
	c.ctl("archive", a.path("f"))
	p := c.startPrometheus(target)
	c.eventually("a scrape with the repo", func() bool { return slices.Equal(p.labels("scout_repo_objects", "repo"), []string{"cold"}) })
	c.sh(`promtool check metrics <<< "$1"`, httpGet("http://"+target+"/metrics"))
	const firing = `ALERTS{alertname="ScoutComponentLost",alertstate="firing"}`
	if early := p.labels(`ALERTS{alertname=~"ScoutComponentLost|ScoutRepoNotWritable"}`, "alertname"); len(early) > 0 {
		t.Fatalf("while all is well: %v", early)
	}

	c.must(os.Rename(c.component(1), c.path("away")))
	for len(p.labels(firing, "repo")) == 0 { // The rule waits a minute, and the watchdog ends this.
		time.Sleep(time.Second)
	}
	if names := p.labels(`ALERTS{alertstate="firing"}`, "alertname"); len(names) != 1 || p.labels(firing, "repo")[0] != "cold" {
		t.Errorf("these fire: %v", names)
	}
	agent.awaitLog("a repo needs attention")

	c.must(os.Rename(c.path("away"), c.component(1)))
	c.eventually("the alert to end", func() bool { return len(p.labels(firing, "repo")) == 0 })
}
