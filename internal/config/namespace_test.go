package config

import (
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/format"
)

func TestLimits(t *testing.T) {
	c, err := Parse([]byte(`
[namespace.n]
path = "/a//b/"
max_files = 5
interactive = ["rd", "rm", "ud"]
batch = ["td", "wd", "wm"]
[quota.user.default]
max_bytes = "1k"
[quota.user.1000]
[quota.group.20]
max_files = 3
`))
	if err != nil {
		t.Fatal(err)
	}
	want := format.Limits{
		Namespaces: []format.Namespace{{
			Name: "n", Path: "a/b", Interactive: format.ReadData | format.ReadMeta | format.UnlinkData,
			Batch: format.TruncateData | format.WriteData | format.WriteMeta,
		}},
		Quotas: []format.Quota{
			{Account: format.NamespaceAccount.Account(0), Max: format.Use{Files: 5}},
			{Account: format.UserAccount.Account(1000)},
			{Account: format.GroupAccount.Account(20), Max: format.Use{Files: 3}},
		},
		EachUser: format.Use{Bytes: 1024},
	}
	if got := c.Limits(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestBadQuotasAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"\n[quota.users.1]":                                        `"user"`,
		"\n[quota.user.ann]":                                       "id -u NAME",
		"\n[quota.user.007]":                                       "by number",
		"\n[quota.group.4294967296]":                               "by number",
		"[quota.user]\nmax_files = 1":                              "[quota.user.default]",
		"[quota.user.1]\nmax_file = 1":                             "max_files",
		"[quota.group.1]\nmax_bytes = 0":                           "above 0",
		"[namespace.n]\npath = '" + strings.Repeat("x", 256) + "'": "255 bytes",
	} {
		_, err := Parse([]byte(text))
		if e, ok := errors.AsType[*Error](err); !ok || e.Line != 2 || !strings.Contains(e.Message, want) {
			t.Errorf("%q: got %v, want %q on line 2", text, err, want)
		}
	}
}
