package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/user"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query"
	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/sys/units"
	"github.com/scout-archive/scout/internal/volume/format"
)

// findTests is the flags of find, as they were typed.
type findTests struct {
	cmd                          *cobra.Command
	sizes, ages, names, xattrs   []string
	types, states, users, groups []string
	damages, repos, copies       []string
	sums, verified, unverified   []string
	lost, pinned, noRule         bool
	retained, held, ended        bool
	minDepth, maxDepth           uint16
}

func newFindTests(cmd *cobra.Command) *findTests {
	t, flags := &findTests{cmd: cmd}, cmd.Flags()
	flags.StringArrayVar(&t.sizes, "size", nil, "more than (+1G), less than (-10M) or just this `size`")
	flags.StringArrayVar(&t.ages, "mtime", nil, "modified more than (+30d), less than (-12h) or just this `age` ago; or before (+), since (-) or on a date")
	flags.StringArrayVar(&t.names, "name", nil, "the last part of the path fits this shell `pattern`")
	flags.StringArrayVar(&t.xattrs, "xattr", nil, "has this extended attribute, as `NAME[=VALUE]`")
	flags.StringSliceVar(&t.types, "type", nil, "is of one of these `types`: f, d, l, p, s, c, b")
	flags.StringSliceVar(&t.states, "state", nil, "is in one of these `states`: new, modified, archived, partial, offline")
	flags.StringSliceVar(&t.users, "user", nil, "belongs to one of these `users`, by name or number")
	flags.StringSliceVar(&t.groups, "group", nil, "belongs to one of these `groups`, by name or number")
	for _, name := range []string{"user", "group"} {
		flags.Lookup(name).Value = ownerList{flags.Lookup(name).Value}
	}
	flags.BoolVar(&t.lost, "lost", false, "has lost its copies, whether or not the data is still on the device")
	flags.StringSliceVar(&t.damages, "damage", nil, "has one of these `kinds` of damage: degraded, copies_lost, data_lost")
	flags.StringSliceVar(&t.repos, "repo", nil, "has a copy that is not lost in one of these `repos`")
	flags.StringArrayVar(&t.copies, "copies", nil, "has more than (+1), fewer than (-2) or just `N` copies that are not lost")
	flags.BoolVar(&t.pinned, "pinned", false, "is pinned; with =false, is a file that is not")
	flags.BoolVar(&t.retained, "retained", false, "is retained; with =false, is a file that is not")
	flags.BoolVar(&t.held, "held", false, "is under a legal hold; with =false, is a file that is not")
	flags.BoolVar(&t.ended, "retention-ended", false, "has been retained, and is no longer")
	flags.BoolVar(&t.noRule, "no-rule", false, "matches no rule, and so is not archived")
	flags.StringSliceVar(&t.sums, "sum", nil, "has one of these stored `sums`, in hexadecimal; or none, for a file that has no sum")
	flags.StringArrayVar(&t.verified, "verified", nil, "was last verified at this `age` or date, as for --mtime; or never")
	flags.StringArrayVar(&t.unverified, "unverified-since", nil, "was last verified before this `time`, or never")
	flags.Uint16Var(&t.minDepth, "min-depth", 0, "lies at least `N` levels below PATH")
	flags.Uint16Var(&t.maxDepth, "max-depth", 0, "lies at most `N` levels below PATH")
	return t
}

func (t *findTests) filter(now time.Time) (f query.Filter, err error) {
	f.MinDepth = int(t.minDepth)
	if t.cmd.Flags().Changed("max-depth") {
		f.Depths = int(t.maxDepth) + 1
	}
	for _, name := range []string{"lost", "no-rule", "retention-ended"} {
		if flag := t.cmd.Flag(name); flag.Changed && flag.Value.String() == "false" {
			return f, fmt.Errorf("--%s cannot be false", name) // to drop the test would list every file
		}
	}
	f.Archive.Lost, f.Archive.NoRule = t.lost, t.noRule
	f.Archive.Pinned, f.Archive.Unpinned = t.pinned, !t.pinned && t.cmd.Flags().Changed("pinned")
	f.Retention = query.RetentionTests{
		Retained: t.retained, Unretained: !t.retained && t.cmd.Flags().Changed("retained"),
		Held: t.held, Unheld: !t.held && t.cmd.Flags().Changed("held"), Ended: t.ended,
	}
	err = cmp.Or(
		parseEach(t.cmd, "size", t.sizes, &f.Sizes, search.ParseSizes),
		parseEach(t.cmd, "mtime", t.ages, &f.Mtimes, func(s string) (search.Times, error) { return search.ParseAges(s, now) }),
		parseEach(t.cmd, "name", t.names, &f.Names, parseGlob),
		parseEach(t.cmd, "xattr", t.xattrs, &f.Xattrs, parseXattrTest),
		parseEach(t.cmd, "type", t.types, &f.Types, parseType),
		parseEach(t.cmd, "state", t.states, &f.States, func(s string) (inode.State, error) { return inode.State(s), nil }),
		parseEach(t.cmd, "user", t.users, &f.UIDs, parseUser),
		parseEach(t.cmd, "group", t.groups, &f.GIDs, parseGroup),
		parseEach(t.cmd, "damage", t.damages, &f.Archive.Damages, func(s string) (copies.Damage, error) { return copies.Damage(s), nil }),
		parseEach(t.cmd, "repo", t.repos, &f.Archive.Repos, func(s string) (string, error) { return s, nil }),
		parseEach(t.cmd, "copies", t.copies, &f.Archive.Copies, search.ParseCounts),
		t.parseFixity(&f.Fixity, now),
	)
	return f, cmp.Or(err, f.Check())
}

func (t *findTests) parseFixity(f *query.FixityTests, now time.Time) error {
	var err error
	var sums, verified []string
	sums, f.NoSum = cutWord(t.sums, "none")
	if len(sums) > 0 || !f.NoSum {
		err = parseEach(t.cmd, "sum", sums, &f.Sums, digest.ParseClaim)
	}
	verified, f.NeverVerified = cutWord(t.verified, "never")
	if f.NeverVerified && len(verified) > 0 {
		return errors.New("--verified: no file was verified both never and at some time; for either, use --unverified-since")
	}
	if !f.NeverVerified {
		err = cmp.Or(err, parseEach(t.cmd, "verified", verified, &f.Verified, func(s string) (search.Times, error) { return search.ParseAges(s, now) }))
	}
	var since []time.Time
	err = cmp.Or(err, parseEach(t.cmd, "unverified-since", t.unverified, &since, func(s string) (time.Time, error) { return units.ParseTime(s, now) }))
	if len(since) > 0 {
		// No date is older than 1970, and the zero time would be no test at all.
		f.UnverifiedSince = slices.MaxFunc([]time.Time{slices.MinFunc(since, time.Time.Compare), time.Unix(0, 1)}, time.Time.Compare)
	}
	return err
}

// cutWord takes a word, in either case, out of the values of a flag.
func cutWord(texts []string, word string) (rest []string, found bool) {
	rest = slices.DeleteFunc(slices.Clone(texts), func(text string) bool { return strings.EqualFold(strings.TrimSpace(text), word) })
	return rest, len(rest) < len(texts)
}

func parseEach[T any](cmd *cobra.Command, flag string, texts []string, values *[]T, parse func(string) (T, error)) error {
	if len(texts) == 0 && cmd.Flags().Changed(flag) {
		return fmt.Errorf("--%s is empty", flag) // to drop the test would list every file
	}
	for _, text := range texts {
		value, err := parse(text)
		if err != nil {
			return fmt.Errorf("--%s: %w", flag, err)
		}
		*values = append(*values, value)
	}
	return nil
}

func parseGlob(pattern string) (search.Glob, error) {
	locale := strings.ToLower(cmp.Or(os.Getenv("LC_ALL"), os.Getenv("LC_CTYPE"), os.Getenv("LANG")))
	return search.Glob{Pattern: pattern, Bytes: !strings.Contains(strings.ReplaceAll(locale, "-", ""), "utf8")}, nil
}

func parseXattrTest(text string) (query.XattrTest, error) {
	name, value, hasValue := strings.Cut(text, "=")
	return query.XattrTest{Name: name, Value: []byte(value), HasValue: hasValue}, nil
}

var typeLetters = map[string]format.FileType{
	"f": format.Regular, "d": format.Directory, "l": format.Symlink,
	"p": syscall.S_IFIFO, "s": syscall.S_IFSOCK, "c": syscall.S_IFCHR, "b": syscall.S_IFBLK,
}

// parseType takes GNU's letters, and the words that JSON has.
func parseType(text string) (format.FileType, error) {
	for letter, t := range typeLetters {
		if text == letter || text == t.String() {
			return t, nil
		}
	}
	return 0, fmt.Errorf("%q is not a type; use f, d, l, p, s, c or b", text)
}

// An ownerList is the flag --user or --group, in which a comma separates owners.
type ownerList struct{ pflag.Value }

// thousands matches a number such as 1,000, which as a list would name root.
var thousands = regexp.MustCompile(`(?:^|,)[1-9]\d{0,2},0\d\d(?:,|$)`)

func (l ownerList) Set(text string) error {
	if thousands.MatchString(text) {
		return errors.New("it could be one number or several, as a comma separates them here; write 1000, or 1,0")
	}
	return l.Value.Set(text)
}

func parseUser(name string) (uint32, error) {
	if u, err := user.Lookup(name); err == nil {
		name = u.Uid
	}
	return parseID(name)
}

func parseGroup(name string) (uint32, error) {
	if g, err := user.LookupGroup(name); err == nil {
		name = g.Gid
	}
	return parseID(name)
}

func parseID(text string) (uint32, error) {
	id, err := strconv.ParseUint(text, 10, 32)
	if err != nil {
		return 0, errors.New(strconv.Quote(text) + " is not a name that this host knows; give its number")
	}
	return uint32(id), nil
}
