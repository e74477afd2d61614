package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
)

var optionCases = []struct{ options, want string }{
	{"", ""},
	{"rw,noexec,_netdev", "--options=rw --options=noexec --options=_netdev"},
	{"user=ann,users,comment=x,X-mount.mkdir,x-systemd.after=etcd.service,,", ""},
	{"no-kill,cache_size=1G,memory=0", "--no-kill=true --cache-size=1G --memory=0"},
	{"etcd=http://a:1,https://b,c:3,[::1]:4,ro", "--etcd=http://a:1,https://b,c:3,[::1]:4 --options=ro"},
	{"etcd=a,etcd=b,listen=c:1", "--etcd=a --etcd=b --listen=c:1"},
	{`etcd="a,b",log-file="/x,,y",ro`, "--etcd=a,b --log-file=/x,,y --options=ro"},
	{`x-note="a,b",ro`, "--options=ro"},
	{"metrics=[::1]:9470,log-format=json", "--metrics=[::1]:9470 --log-format=json"},
	{"metrics=9470", "option metrics=9470: use HOST:PORT, such as 127.0.0.1:9470, or :PORT for every interface"},
	{"cache_inodes=2000000", "--cache-inodes=2000000"},
	{"cache-inodes=0", "option cache-inodes=0: use a number from 1024 to 2147483647"},
	{"etcd=a,b", `unknown option "b"`},
	{"ro,http://b", `unknown option "http://b"`},
	{"sync", `unknown option "sync"`},
	{"daemon=false", `unknown option "daemon=false"`},
	{"etcd", "option etcd: it needs a value"},
	{"log-level=loud", "option log-level=loud: use debug, info, warn or error"},
	{`etcd="a,b`, "the options have a quotation mark that is not closed"},
	{"remount,ro", "--options=ro"},
	{"ro,user_id=0,max_read=1048576,blksize=4096,remount", "--options=ro"},
	{"ro,user_id=0", `unknown option "user_id=0"`},
	{"nosyncfs", "--options=nosyncfs"},
}

func TestMountOptionsBecomeFlags(t *testing.T) {
	for _, c := range optionCases {
		flags, _, err := mountFlags(c.options, false)
		got := strings.Join(flags, " ")
		if err != nil {
			got = err.Error()
		}
		if got != c.want {
			t.Errorf("-o %s gives %q, want %q", c.options, got, c.want)
		}
	}
}

func TestSloppyPassesOverOnlyWhatIsUnknown(t *testing.T) {
	if flags, _, err := mountFlags("fast,ro", true); err != nil || strings.Join(flags, " ") != "--options=ro" {
		t.Errorf("got %q, %v", flags, err)
	}
	if flags, _, err := mountFlags("memory=lots", true); err == nil {
		t.Errorf("got %q", flags)
	}
}

func TestEveryFlagIsAnOption(t *testing.T) {
	mountCommand().Flags().VisitAll(func(f *pflag.Flag) {
		if f.Name == "daemon" || f.Name == "options" {
			return
		}
		if flags, _, err := mountFlags(f.Name+"="+f.DefValue, false); err != nil || len(flags) != 1 || !strings.HasPrefix(flags[0], "--"+f.Name+"=") {
			t.Errorf("%s gives %q, %v", f.Name, flags, err)
		}
	})
}

func FuzzMountFlags(f *testing.F) {
	for _, c := range optionCases {
		f.Add(c.options, false)
	}
	f.Fuzz(func(t *testing.T, options string, sloppy bool) {
		args, _, err := mountFlags(options, sloppy)
		if err != nil {
			return
		}
		flags := mountCommand().Flags()
		if err := flags.Parse(args); err != nil || flags.NArg() > 0 {
			t.Errorf("-o %q gives %q, which scoutd mount does not take: %v", options, args, err)
		}
	})
}

func TestUnitsWaitForTheLastCommit(t *testing.T) {
	for _, name := range []string{"scout-mount@.service", "scout-agent@.service"} {
		unit, err := os.ReadFile(filepath.Join("../../packaging", name))
		if err != nil {
			t.Fatal(err)
		}
		setting := regexp.MustCompile(`(?m)^TimeoutStopSec=(.*)`).FindSubmatch(unit)
		if setting == nil {
			t.Fatalf("%s has no TimeoutStopSec", name)
		}
		if d, err := time.ParseDuration(string(setting[1])); err != nil || d <= stopTimeout {
			t.Errorf("%s allows %s to stop, and a node may need %v", name, setting[1], stopTimeout)
		}
	}
}

func TestANumberInAnOptionMayHaveCommas(t *testing.T) {
	args, _, err := mountFlags("cache-inodes=1,000,000,cache-size=1,000M,no-kill", false)
	want := []string{"--cache-inodes=1,000,000", "--cache-size=1,000M", "--no-kill=true"}
	if err != nil || !slices.Equal(args, want) {
		t.Errorf("got %q, %v; want %q", args, err, want)
	}
	args, _, err = mountFlags("cache-size=1,5G", true)
	if err == nil {
		t.Errorf("1,5G gives %q", args)
	}
}
