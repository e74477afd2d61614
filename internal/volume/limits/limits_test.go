package limits_test

import (
	"reflect"
	"testing"

	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/limits"
)

func TestFromConfig(t *testing.T) {
	c, err := config.Parse([]byte(`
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
			{Account: format.NamespaceAccount.Account(0), Max: format.Usage{Files: 5}},
			{Account: format.UserAccount.Account(1000)},
			{Account: format.GroupAccount.Account(20), Max: format.Usage{Files: 3}},
		},
		EachUser: format.Usage{Bytes: 1024},
	}
	if got := limits.FromConfig(c); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}
