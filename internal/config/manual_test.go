package config

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/sys/units"
)

func manual(t *testing.T, page string) string {
	t.Helper()
	text, err := os.ReadFile("../../docs/" + page)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestTheWorkedConfigurationsDoWhatTheySay(t *testing.T) {
	_, worked, _ := strings.Cut(manual(t, "policy.md"), "## Three worked configurations")
	var configs []*Config
	for _, block := range regexp.MustCompile("(?s)```toml\n(.*?)```").FindAllStringSubmatch(worked, -1) {
		configs = append(configs, mustParse(t, block[1]))
	}
	if len(configs) != 3 {
		t.Fatalf("%d configurations", len(configs))
	}
	none := func(string) ([]byte, bool) { return nil, false }
	proxy := func(name string) ([]byte, bool) { return []byte("proxy"), name == "user.role" }
	for _, c := range []struct {
		config int
		file   File
		copies string
		after  time.Duration
	}{
		{0, File{Path: "run/a.tmp", Xattr: none}, "", 0},
		{0, File{Path: "run/checkpoints/7", Size: 2 << 30, Xattr: none}, "cold", 12 * time.Hour},
		{0, File{Path: "run/result", Xattr: none}, "cold", 10 * time.Minute},
		{1, File{Path: "masters/reel", Xattr: proxy}, "vault offsite", 0},
		{1, File{Path: "edit/reel", Xattr: proxy}, "vault", units.Day},
		{2, File{Path: "projects/alpha/build", UID: 990, Xattr: none}, "", 0},
		{2, File{Path: "projects/alpha/notes", UID: 1000, Xattr: none}, "cold", 30 * time.Minute},
	} {
		rule := configs[c.config].RuleOf(c.file)
		if strings.Join(rule.Copies, " ") != c.copies || c.copies != "" && rule.ArchiveAfter != c.after {
			t.Errorf("configuration %d gives %s the rule %+v", c.config+1, c.file.Path, rule)
		}
	}
}

func TestTheManualHasEveryKey(t *testing.T) {
	pages := manual(t, "policy.md") + manual(t, "archive.md")
	sources, err := filepath.Glob("*.go")
	if err != nil {
		t.Fatal(err)
	}
	keys := 0
	for _, name := range sources {
		source, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		for _, list := range regexp.MustCompile(`\.allow\(([^)]*)\)`).FindAllSubmatch(source, -1) {
			for _, key := range regexp.MustCompile(`"(\w+)"`).FindAllSubmatch(list[1], -1) {
				keys++
				if !regexp.MustCompile("[`[.]" + string(key[1]) + "[`.\\] ]").MatchString(pages) {
					t.Errorf("the manual lacks the key %s, from %s", key[1], name)
				}
			}
		}
	}
	if keys < 30 {
		t.Fatalf("only %d keys were found", keys)
	}
}
