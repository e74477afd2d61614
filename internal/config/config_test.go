package config

import (
	"errors"
	"math"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/scout-archive/scout/internal/sys/units"
)

func example(t testing.TB) string {
	t.Helper()
	text, err := os.ReadFile("testdata/full.toml")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func toUTF16(t testing.TB, text string, order unicode.Endianness, mark unicode.BOMPolicy) string {
	t.Helper()
	wide, err := unicode.UTF16(order, mark).NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return wide
}

func TestExample(t *testing.T) {
	want := &Config{
		Repos: []Repo{
			{Name: "cold", Type: TypeErasure, ChunkSize: 1 << 30, PackBelow: 8 << 20, Erasure: Erasure{
				Path: "/srv/cold/pod{pod}/block{block}/cap{cap}/scatter{scatter}",
				Data: 4, Parity: 2, MinParity: 1, Pods: 1, Caps: 2, Scatters: 64, CapWeights: []int{1, 3},
			}},
			{Name: "offsite", Type: TypeS3, ChunkSize: 1 << 30, PackBelow: 8 << 20, S3: S3{
				Endpoint: "https://s3.example.org", Bucket: "scout", CredentialsFile: "/etc/scout/offsite.keys",
			}},
		},
		Rules: []Rule{
			{Number: 1, Match: "**/*.tmp", MaxSize: math.MaxInt64, ArchiveAfter: time.Minute},
			{Number: 2, Match: "projects/**", MinSize: 1 << 20, MaxSize: math.MaxInt64, Copies: []string{"cold", "offsite"}, ArchiveAfter: 10 * time.Minute},
			{Number: 3, Match: "données/*", MaxSize: 10 << 30, Copies: []string{"cold"}, ArchiveAfter: time.Minute},
		},
		Index: Index{KeepDeletions: 30 * units.Day},
		Fence: Fence{Command: []string{"/usr/sbin/fence-node", "--off"}, Timeout: 30 * time.Second},
		Space: Space{ReleaseTo: 70, ReleaseAt: 85, ForceAt: 95},
		Trash: Trash{Keep: 14 * units.Day}, Recovery: Recovery{Every: time.Minute},
		Upkeep: Upkeep{
			GCEvery: units.Day, RepackEvery: 7 * units.Day, ScrubEvery: 30 * units.Day, RebuildEvery: 30 * time.Second, RepackBelow: 50, Rate: 256 << 20, DeleteRate: 200,
		},
		Namespaces: []Namespace{{
			Name: "alpha", Path: "projects/alpha", MaxBytes: 10 << 40, MaxFiles: 1000000,
			Interactive: []string{"rm", "wm", "rd"}, Batch: permissions,
		}},
	}
	text := example(t)
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	for name, saved := range map[string]string{
		"plain":           text,
		"mark and CRLF":   utf8Mark + crlf,
		"CR":              strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE":        toUTF16(t, crlf, unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":        toUTF16(t, text, unicode.BigEndian, unicode.UseBOM),
		"unmarked UTF-16": toUTF16(t, text, unicode.LittleEndian, unicode.IgnoreBOM),
	} {
		if got := mustParse(t, saved); !reflect.DeepEqual(got, want) {
			t.Errorf("%s:\n got %+v\nwant %+v", name, got, want)
		}
		if got, err := Text([]byte(saved)); err != nil || string(got) != text {
			t.Errorf("%s: Text gave %q, %v", name, got, err)
		}
	}
}

const cold = "[repo.cold]\ntype = 'erasure'\npath = '/srv/b{block}'\ndata = 4\nparity = 2\n"

func TestRuleOf(t *testing.T) {
	c := mustParse(t, example(t))
	for _, tc := range []struct {
		path string
		size int64
		rule int
	}{
		{"a.tmp", 0, 1}, {"projects/x/a.tmp", 1 << 30, 1},
		{"projects/x/\xff", 1 << 20, 2}, {"/projects/.a", 1 << 20, 2}, {"projects/a", 1<<20 - 1, 0},
		{"données/a", 10 << 30, 3}, {"données/a", 10<<30 + 1, 0}, {"données/a/b", 1, 0},
	} {
		if r := c.RuleOf(File{Path: tc.path, Size: tc.size}); (r == nil) != (tc.rule == 0) || r != nil && r.Number != tc.rule {
			t.Errorf("%q of %d bytes: got %+v, want rule %d", tc.path, tc.size, r, tc.rule)
		}
	}
	for _, text := range []string{cold, cold + "[[rule]]", "repo.cold = {type='erasure', path='/{block}', data=1, parity=0}"} {
		c := mustParse(t, text)
		r := c.RuleOf(File{Path: "a/b"})
		if r == nil || !slices.Equal(r.Copies, []string{"cold"}) || r.ArchiveAfter != time.Minute {
			t.Errorf("%q: got %+v", text, r)
		}
	}
}

func TestRefusals(t *testing.T) {
	withPath := func(p string) string { return strings.Replace(cold, "/srv/b{block}", p, 1) }
	const s3 = "[repo.s]\ntype = 's3'\nbucket = 'scout'\n"
	for _, tc := range []struct {
		text string
		line int
		want string
	}{
		{"[repos.cold]", 1, `did you mean "repo"?`},
		{"[repo]\ntype = 'erasure'", 2, "[repo.NAME]"},
		{"[repo.a]\ntpye = 'erasure'", 2, `did you mean "type"?`},
		{"[repo.a]\ntype = 'erasur'", 2, `did you mean "erasure"?`},
		{"\n[repo.a]\ntype = 'erasure'", 2, "has no path"},
		{cold + "scaters = 3", 6, `did you mean "scatters"?`},
		{cold + "zzz = 3", 6, "use one of path, data"},
		{cold + "data = 3", 6, "already"},
		{cold + "pods = 2", 6, "no {pod}"},
		{cold + "pods = 0", 6, "at least 1"},
		{cold + "cap_weights = [1, 2]", 6, "one for each cap"},
		{cold + "cap_weights = [0]", 6, "no cap to write to"},
		{cold + "chunk_size = 10G", 6, `chunk_size = "10G"`},
		{cold + "chunk_size = “1G”", 6, "curly"},
		{cold + "chunk_size = '1,5G'", 6, "not a size"},
		{cold + "pack_below = '2G'", 6, "above chunk_size"},
		{strings.Replace(cold, "= 4", "= 255", 1), 5, "256 at most"},
		{withPath("srv/{block}"), 3, "relative"},
		{withPath("/srv"), 3, "no {block}"},
		{withPath("/srv/{block}/.."), 3, "no {block}"},
		{withPath("/srv/{blok}"), 3, `did you mean "{block}"?`},
		{withPath("/srv/{scatter}/{block}"), 3, "below"},
		{strings.Replace(withPath("/{pod}{block}"), "= 4", "= 10", 1) + "pods = 12", 3, "share the folder"},
		{cold + strings.Replace(cold, "cold", "warm", 1), 8, "block 0 of repo cold"},
		{cold + strings.Replace(withPath("/srv/b1/{block}"), "cold", "warm", 1), 8, "block 1 of repo cold"},
		{cold + "[rule]", 6, "[[rule]]"},
		{cold + "[[rule]]\n[[rule]]\ncopies = [\n'cold',\n'clod']", 10, `did you mean "cold"?`},
		{cold + "[[rule]]\ncopies = ['cold', 'cold']", 7, "twice"},
		{cold + "[[rule]]\ncopies = 'cold'", 7, `["cold"]`},
		{"[[rule]]\ncopies = ['cold']", 2, "there is none"},
		{"[[rule]]\nmatch = 'a/'", 2, `"a/**"`},
		{"[[rule]]\nmatch = 'a['", 2, "not a valid glob"},
		{"[[rule]]\nmin_size = '2M'\nmax_size = '1M'", 3, "match nothing"},
		{"[[rule]]\narchive_after = 10", 2, "not a duration"},
		{"[fence]\ncommand = 'poweroff now'", 2, "shell"},
		{"[fence]\ncommand = []", 2, "no program"},
		{"[index]\nkeep_deletions = '0s'", 2, "longer than"},
		{"[space]\nrelease_at = '70%'", 2, "must be below release_at"},
		{"[space]\nforce_at = '120%'", 2, "not a share"},
		{"[namespace.a]\npath = 'a'\nbatch = ['rx']", 3, "unknown permission"},
		{"[namespace.a]\npath = '../a'", 2, "inside the volume"},
		{"[namespace.a]\npath = 'a'\n[namespace.b]\npath = 'a/b'", 4, "overlaps"},
		{s3 + "endpoint = 's3.example.org'", 4, "a scheme and a host"},
		{s3 + "endpoint = 'https://s3.example.org'\ncredentials_file = 'k'", 5, "relative"},
		{s3 + "endpoint = 'https://s3.example.org'\nca_file = 'ca.pem'", 5, "relative"},
		{s3 + "endpoint = 'http://s3.example.org'\nca_file = '/ca.pem'", 5, "https://"},
		{"\n# caf\xe9", 2, "save the file as UTF-8"},
		{"\xff\xfe\n\x00\x00\xd8a\x00", 2, "UTF-16"},
		{strings.Repeat("#", maxTextSize+1), 0, "limit of 64K"},
	} {
		_, err := Parse([]byte(tc.text))
		if e, ok := errors.AsType[*Error](err); !ok || e.Line != tc.line || !strings.Contains(e.Message, tc.want) {
			t.Errorf("%.200q:\n got %v\nwant line %d and %q", tc.text, err, tc.line, tc.want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(example(f)))
	f.Add([]byte("rule = [{copies = [[]]}, 1]\n[[repo.a.b]]\n[repo.a.b.c]"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if _, err := Parse(raw); err != nil && strings.ContainsAny(err.Error(), "\r\n") {
			t.Fatalf("more than one line: %q", err)
		}
	})
}
