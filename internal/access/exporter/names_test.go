package exporter

import (
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
)

func readFile(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

// served has a line for each of Scout's metrics: its name, its type, and the values of each label.
func served(t *testing.T) (lines []string) {
	parser := expfmt.NewTextParser(model.LegacyValidation)
	parsed, err := parser.TextToMetricFamilies(strings.NewReader(fullPage(t)))
	must(t, err)
	for name, f := range parsed {
		values := map[string][]string{}
		for _, m := range f.GetMetric() {
			for _, l := range m.GetLabel() {
				values[l.GetName()] = append(values[l.GetName()], l.GetValue())
			}
		}
		line := name + " " + strings.ToLower(f.GetType().String())
		for _, label := range slices.Sorted(maps.Keys(values)) {
			slices.Sort(values[label])
			line += " " + label + "=" + strings.Join(slices.Compact(values[label]), ",")
		}
		if strings.HasPrefix(name, "scout_") {
			lines = append(lines, line)
		}
	}
	slices.Sort(lines)
	return lines
}

// Dashboards rely on all that testdata/names.txt has. Add to it, and take nothing away.
func TestNamesAndLabelsAreKept(t *testing.T) {
	got, recorded := served(t), strings.Split(strings.TrimSpace(readFile(t, "testdata/names.txt")), "\n")
	for _, line := range recorded {
		if !slices.Contains(got, line) {
			t.Errorf("no longer served: %s", line)
		}
	}
	for _, line := range got {
		if !slices.Contains(recorded, line) {
			t.Errorf("add to testdata/names.txt: %s", line)
		}
	}
	if len(got) != len(families) {
		t.Errorf("%d metrics are declared, and %d served", len(families), len(got))
	}
}

func TestNamesFollowTheConventions(t *testing.T) {
	problems, err := promlint.New(strings.NewReader(fullPage(t))).Lint()
	must(t, err)
	for _, p := range problems {
		t.Errorf("%s: %s", p.Metric, p.Text)
	}
}

func TestTheManualAndTheRulesAgreeWithTheMetrics(t *testing.T) {
	manual := readFile(t, "../../../docs/monitoring.md")
	rules := readFile(t, "../../../packaging/prometheus/alerts.yml")
	ruleTests := readFile(t, "../../../packaging/prometheus/alerts_test.yml")
	var series []string
	for _, f := range families {
		series = append(series, f.name)
		if f.kind == "histogram" {
			series = append(series, f.name+"_bucket", f.name+"_sum", f.name+"_count")
		}
		if !strings.Contains(manual, "`"+f.name+"`") {
			t.Errorf("the manual lacks %s", f.name)
		}
	}
	for _, name := range regexp.MustCompile(`\bscout_\w+`).FindAllString(manual+rules, -1) {
		if !slices.Contains(series, name) {
			t.Errorf("the manual or a rule names %s, which is not served", name)
		}
	}
	for _, alert := range regexp.MustCompile(`alert: (\w+)`).FindAllStringSubmatch(rules, -1) {
		if !strings.Contains(manual, "`"+alert[1]+"`") || !strings.Contains(ruleTests, "alertname: "+alert[1]+"\n") {
			t.Errorf("%s lacks a row in the manual, or a test", alert[1])
		}
	}
}
