package tests

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/client"
)

// The sample holds a volume, an erasure repo and a bucket as the first release
// wrote them. Neither it nor the scripts below may change: a later format gets
// a sample of its own, and these tests go on passing.
const format1Sample = "testdata/format-1.tar.gz"

var writeSample = flag.Bool("write-sample", false, "write the format's sample, which must not exist")

// format1Tree makes the sample's files, in the volume or for comparison.
const format1Tree = `cd "$1"; umask 022
	fill() { perl -e 'print substr("$ARGV[0]\n" x $ARGV[1], 0, $ARGV[1])' "$1" "$2" > "$1"; }
	mkdir -p online offline/packed bucket alpha many empty/deeper shared
	for dir in online offline bucket; do
		fill $dir/small 3901; fill $dir/chunked 3000001; : > $dir/nothing
		fill $dir/sparse 5000; truncate -s 9M $dir/sparse; echo middle >> $dir/sparse; truncate -s 20M $dir/sparse
		fill $dir/linked 100; ln $dir/linked shared/$dir; ln -s small $dir/symlink
	done
	for i in $(seq 20); do fill offline/packed/$i $((i * 777)); done
	(cd many; seq -f 'a name of some length, number %g' 200 | xargs -d '\n' touch)
	fill partial 6000000; fill pinned 10; fill alpha/counted 12345; fill overwritten 30
	fill "$(printf 'not\377utf8')" 7; mkfifo pipe; mknod null c 1 3; ln -s ../nowhere dangling
	chmod 3775 shared; chown 12:34 shared; chown 56:78 offline/linked; chmod 4750 offline/linked
	setfattr -n user.colour -v blue offline/small empty; setfacl -m u:1234:rw offline/sparse; setfacl -d -m g:77:rx shared`

// format1Rest comes after the last copy of any data. Only its names reach the repos.
const format1Rest = `cd "$1"; umask 022
	echo changed > modified; echo new > new; fallocate -l 100000 new; mv offline/packed/20 offline/renamed`

const format1Times = `cd "$1"; find . -exec touch -h -d @1700000000.123456789 {} +`

func (s *repoSite) format1Config(b *bucket) string {
	return s.erasure("cold") + "chunk_size = '1M'\n" + b.section + `chunk_size = "1M"
[[rule]]
match = "outside"
archive_after = "never"
[[rule]]
match = "tree/bucket/**"
copies = ["offsite"]
archive_after = "36500d"
[[rule]]
copies = ["cold"]
archive_after = "36500d"
[trash]
keep = "36500d"
[index]
keep_deletions = "36500d"
[namespace.alpha]
path = "tree/alpha"
max_bytes = "1M"
`
}

func (s *repoSite) writeFormat1(sample string) {
	s.image = s.path("volume.img")
	s.ctl("mkfs", s.image, "--size", "64M")
	s.a = s.mount("a")
	b := s.newBucket()
	s.a.configure(s.format1Config(b))
	s.newNode("agent", nodeOptions{agent: true}).start()
	s.sh(`cd a; echo first > tree/overwritten; echo before > tree/modified; mkdir gone; echo deleted > gone/file; scoutctl archive -r .`)
	s.sh(format1Tree, "a/tree")
	s.sh(format1Times+`; scoutctl archive -r .; scoutctl release -r offline bucket partial; scoutctl pin pinned; rm -r ../gone
		dd if=partial of=/dev/null iflag=direct bs=4096 count=1`, "a/tree")
	s.holdOutside("outside")
	s.sh(format1Rest, "a/tree")
	s.sh(format1Times+`; scoutctl archive pinned`, "a/tree")
	s.stopAll()
	list, err := b.store.ListBucket("scout", nil, gofakes3.ListBucketPage{})
	s.must(err)
	for _, entry := range list.Contents {
		object, err := b.store.GetObject("scout", entry.Key, nil)
		s.must(err)
		data, err := io.ReadAll(object.Contents)
		s.must(err)
		s.must(os.MkdirAll(filepath.Dir(s.path("bucket", entry.Key)), 0o700))
		s.must(os.WriteFile(s.path("bucket", entry.Key), data, 0o600))
	}
	s.sh(`set -C; tar -c --sparse --sort=name volume.img cold bucket | gzip -9n > "$1"`, sample)
}

func (s *repoSite) holdOutside(name string) {
	s.a.write(name, "on tape\n")
	ctx, n := s.t.Context(), s.join(client.Options{})
	a, err := n.Stat(ctx, name)
	s.must(err)
	s.must(errors.Join(n.ReleaseOutside(ctx, a.Ino, a.Version), n.Close(ctx)))
}

// unpackFormat1 leaves the sample in a cluster's folder, with scout.toml for its new place and source/ to compare with.
func unpackFormat1(t *testing.T) *repoSite {
	sample, err := filepath.Abs(format1Sample)
	s := &repoSite{cluster: newBareCluster(t, clusterOptions{})}
	s.must(err)
	if _, err := os.Stat(sample); err != nil && *writeSample {
		writer := &repoSite{cluster: newBareCluster(t, clusterOptions{})}
		writer.writeFormat1(sample)
	}
	s.sh(`tar -xzf "$1"; mkdir source`, sample)
	for _, script := range []string{format1Tree, format1Rest, format1Times} {
		s.sh(script, "source")
	}
	b, objects := s.newBucket(), os.DirFS(s.path("bucket"))
	headers := map[string]string{"Last-Modified": time.Now().UTC().Format(http.TimeFormat)}
	s.must(fs.WalkDir(objects, ".", func(key string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		data, err := fs.ReadFile(objects, key)
		s.must(err)
		return errorOf(b.store.PutObject("scout", key, headers, bytes.NewReader(data), int64(len(data)), nil))
	}))
	s.must(os.WriteFile(s.path("scout.toml"), []byte(s.format1Config(b)), 0o644))
	return s
}

// wantFormat1 reads all of the sample through the mount a, its trash included.
func (s *repoSite) wantFormat1(rsyncFlags string) {
	s.t.Helper()
	s.wantText(s.sh(`rsync -aHAXcn --delete --itemize-changes --modify-window=-1 $1 source/ a/tree/`, rsyncFlags), "")
	s.wantText(s.sh(`du -k a/tree/{online,offline,bucket}/sparse | cut -f1`), "12\n12\n12\n")
	s.wantText(s.sh(`scoutctl ls a/outside | awk 'END { print $1, $2, $3 }'`), "offline 8B (outside)\n")
	s.ctl("trash", "restore", "a/gone/file")
	s.a.expect("gone/file", "deleted\n")
}

func TestAVolumeOfFormat1OpensWhole(t *testing.T) {
	s := unpackFormat1(t)
	s.image = s.path("volume.img")
	s.wantWholeVolume()
}

func TestAVolumeOfFormat1IsUpgradedWhole(t *testing.T) {
	s := unpackFormat1(t)
	s.image = s.path("volume.img")
	if said := s.ctl("upgrade", "volume.img"); !strings.HasPrefix(said, "volume.img: turned on file-flags") {
		t.Errorf("the upgrade said %q", said)
	}
	s.wantText(s.ctl("upgrade", "volume.img"), "volume.img: already has every feature\n")
	s.wantWholeVolume()
	s.refused(s.tryCtl("upgrade", "volume.img"), 1, "in use")
}

// wantWholeVolume mounts the sample's volume, and uses all that is in it.
func (s *repoSite) wantWholeVolume() {
	s.check()
	s.a = s.mount("a")
	s.wantStates("a/tree/online", "archived")
	s.wantStates("a/tree/offline", "offline")
	s.wantStates("a/tree/bucket", "offline")
	for _, state := range []string{"new", "modified", "partial"} {
		s.wantText(s.ctl("find", "a", "--state", state, "--size", "+0"), "a/tree/"+state+"\n")
	}
	s.wantText(s.sh(`scoutctl find a --xattr user.colour=blue | sort`), "a/tree/empty\na/tree/offline/small\n")
	s.wantText(s.sh(`scoutctl changed a --json | grep -c '"deleted":true'`), "2\n")
	s.wantTrash(s.ctl("trash", "ls", "--json", "a"), "tree/overwritten overwritten 6\ngone/file deleted 8\ntree/modified overwritten 7\n")
	s.refused(s.run(shCommand(`head -c 1040000 /dev/zero > a/tree/alpha/more`)), 1, "quota exceeded")
	s.sh(`rm a/tree/alpha/more; touch -r source/alpha a/tree/alpha; scoutctl config apply a scout.toml`)
	s.agent = s.newNode("agent", nodeOptions{agent: true}).start()
	s.refused(s.tryCtl("release", "a/tree/pinned"), 1, "pinned")
	s.wantFormat1("")
	s.ctl("trash", "restore", "a/tree/overwritten", "--to", "a/first")
	s.a.expect("first", "first\n")
	s.sh(`scoutctl archive -r a/tree; scoutctl repo scrub a; scoutctl repo gc a`)
}

func TestReposOfFormat1AreRecoveredWhole(t *testing.T) {
	s := unpackFormat1(t)
	s.sh(`rm -r volume.img cold/1 cold/4; scoutctl mkfs new.img --size 64M`)
	s.image = s.path("new.img")
	s.wantText(s.sh(`scoutctl recover new.img --config scout.toml | sort`), "no copy  tree/new\nolder    tree/modified\noutside  outside\n")
	s.a = s.mount("a")
	s.agent = s.newNode("agent", nodeOptions{agent: true}).start()
	s.wantFormat1("--exclude /new --exclude /modified --omit-dir-times")
	s.a.expect("tree/modified", "before\n")
}

func TestReposOfANewerFormatAreRefused(t *testing.T) {
	s := unpackFormat1(t)
	s.ctl("mkfs", "new.img", "--size", "64M")
	marks, err := filepath.Glob(s.path("cold", "*", "scout-mark"))
	s.must(err)
	for _, mark := range marks {
		text, err := os.ReadFile(mark)
		s.must(err)
		line, _, _ := strings.Cut(strings.Replace(string(text), `"version":1`, `"version":99`, 1), "\n")
		s.must(os.WriteFile(mark, fmt.Appendf(nil, "%s\n%x\n", line, blake3.Sum256([]byte(line))), 0o600))
	}
	const listing = `find cold -type f -exec cksum {} + | sort`
	before := s.sh(listing)
	s.refused(s.tryCtl("recover", "new.img", "--config", "scout.toml"), 1, "the repo has format 99 and this build reads format 1; use a newer Scout")
	s.wantText(s.sh(listing), before)
}
