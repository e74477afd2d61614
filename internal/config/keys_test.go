package config

import (
	"slices"
	"strings"
	"testing"
)

func TestAnyRepoTakesKeys(t *testing.T) {
	const pasted = "AGE-SECRET-KEY-1QQQ"
	for _, section := range []string{
		"[repo.r]\ntype = \"erasure\"\npath = \"/r/{block}\"\ndata = 2\nparity = 1\n",
		"[repo.r]\ntype = \"s3\"\nendpoint = \"http://127.0.0.1\"\nbucket = \"bucket\"\n",
	} {
		r := mustParse(t, section+"key_file = \"/k\"\nlost_keys = [\"0123456789ABCDEF\"]").Repos[0]
		if r.KeyFile != "/k" || !slices.Equal(r.LostKeys, []string{"0123456789abcdef"}) || mustParse(t, section).Repos[0].IsEncrypted() {
			t.Errorf("got %+v", r)
		}
		for keys, want := range map[string]string{
			`key_file = ""`:                                       "write it from /",
			`key_file = "` + pasted + `"`:                         "write it from /",
			`lost_keys = ["0123456789abcdef"]`:                    "needs a key_file",
			"key_file = \"/k\"\nlost_keys = [\"" + pasted + `"]`:  "16 hexadecimal digits",
			"key_file = \"/k\"\nlost_keys = \"0123456789abcdef\"": "must be a list",
		} {
			if _, err := Parse([]byte(section + keys)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), pasted) {
				t.Errorf("%s gave %v; want %q", keys, err, want)
			}
		}
	}
}
