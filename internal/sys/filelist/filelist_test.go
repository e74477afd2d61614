package filelist

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"github.com/scout-archive/scout/internal/sys/cli"
)

func toUTF16(t testing.TB, text string, order unicode.Endianness, mark unicode.BOMPolicy) string {
	wide, err := unicode.UTF16(order, mark).NewEncoder().String(text)
	if err != nil {
		t.Fatal(err)
	}
	return wide
}

func among(files ...string) func(string) bool {
	return func(name string) bool { return slices.Contains(files, name) }
}

// collect returns the names in a list, and what was refused or went wrong.
func collect(r io.Reader, o Options) (names []string, faults string) {
	for entry, err := range Names(r, o) {
		if err := errors.Join(err, entry.Refused); err != nil {
			faults += err.Error() + "\n"
		} else {
			names = append(names, entry.Name)
		}
	}
	return names, faults
}

func TestLists(t *testing.T) {
	type names = []string
	longest := strings.Repeat("x", maxName)
	for _, c := range []struct {
		text        string
		nul         bool
		files, want names
		refusal     string
	}{
		{text: ""},
		{text: "a", want: names{"a"}},
		{text: byteOrderMark + "a\r\n\r\n b \n\xff\xfe", want: names{"a", " b ", "\xff\xfe"}},
		{text: toUTF16(t, "é\r\n𝄞\r\n", unicode.LittleEndian, unicode.UseBOM), want: names{"é", "𝄞"}},
		{text: toUTF16(t, "ab\nc", unicode.BigEndian, unicode.IgnoreBOM), want: names{"ab", "c"}},
		{text: toUTF16(t, "ab\rc\r", unicode.LittleEndian, unicode.IgnoreBOM), want: names{"ab", "c"}},
		{text: "\xff\xfea\r\n\x00\x00\" b\"", nul: true, want: names{"\xff\xfea\r\n", `" b"`}},
		{text: "a\x00b\x00", refusal: "line 1: the name holds a NUL byte; pass -0"},
		{text: strings.Repeat("abc\x00", maxLine), refusal: "pass -0"},
		{text: "\xff\xfea\x00\n\x00b\x00c", want: names{"a"}, refusal: "line 2: the text is not valid UTF-16"},
		{text: longest + "\r\n" + longest + "x", want: names{longest}, refusal: "line 2: the name is longer"},
		{text: strings.Repeat(longest, 20), nul: true, refusal: "entry 1: the name is longer"},
		{text: cli.Quote(strings.Repeat("\xff", maxName)) + "\n", want: names{strings.Repeat("\xff", maxName)}},

		{text: "a\rb\r\rc\r", want: names{"a", "b", "c"}},
		{text: strings.Repeat(longest+"\r", 9) + "\n", want: slices.Repeat(names{longest}, 9)},
		{text: "a\rb\nc\n", files: names{"a", "b"}, want: names{"a\rb", "c"}},
		{text: "a\rb", files: names{"a\rb"}, want: names{"a\rb"}},
		{text: "a\rb", files: names{"a\rb", "b"}, refusal: `line 1: it could mean "a\rb" or b`},
		{text: "Icon\r\nb\n", files: names{"Icon\r"}, want: names{"Icon\r", "b"}},
		{text: "a\nIcon\r\nb\n", files: names{"Icon\r", "Icon"}, want: names{"a", "b"}, refusal: `line 2: it could mean Icon or "Icon\r"`},
		{text: byteOrderMark + "a\n", files: names{byteOrderMark + "a"}, want: names{byteOrderMark + "a"}},

		{text: `"new\nline"` + "\r\n" + `"\"q\""`, want: names{"new\nline", `"q"`}},
		{text: `"a"` + "\n" + `""` + "\n" + `"\x00"`, files: names{"a"}, want: names{`"a"`, `""`, `"\x00"`}},
		{text: `" a"`, files: names{`" a"`}, want: names{`" a"`}},
		{text: `" a"`, files: names{`" a"`, " a"}, refusal: "both exist"},
	} {
		for _, r := range []io.Reader{strings.NewReader(c.text), iotest.HalfReader(iotest.DataErrReader(strings.NewReader(c.text)))} {
			got, faults := collect(r, Options{NUL: c.nul, Exists: among(c.files...)})
			if !slices.Equal(got, c.want) || (faults == "") != (c.refusal == "") || !strings.Contains(faults, c.refusal) {
				t.Errorf("%.40q: got %.40q, %q; want %.40q, %q", c.text, got, faults, c.want, c.refusal)
			}
		}
	}
}

func TestAFailedReadYieldsNoPartOfAName(t *testing.T) {
	r := io.MultiReader(strings.NewReader("first\nsec"), iotest.ErrReader(io.ErrUnexpectedEOF))
	got, faults := collect(iotest.OneByteReader(r), Options{})
	if !slices.Equal(got, []string{"first"}) || faults != "line 2: unexpected EOF\n" {
		t.Errorf("got %q, %q", got, faults)
	}
}

func awkwardNames(random *rand.Rand) []string {
	parts := []string{"a", "a", `"`, " ", "\r", `\`, "r", "*", "\xff", "(", ") = ", byteOrderMark}
	var names []string
	for range 1 + random.IntN(6) {
		name := ""
		for range 1 + random.IntN(3) {
			name += parts[random.IntN(len(parts))]
		}
		// With the names that it could be taken for.
		names = append(names, name, []string{name + "\r", cli.Quote(name), name + " ", name + "\ra"}[random.IntN(4)])
	}
	return names
}

func TestNoLineIsTakenForAnotherFile(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 250 {
		files := awkwardNames(random)
		listed := files[random.IntN(len(files)):]
		for _, write := range []func(string) string{
			func(name string) string { return name + "\n" },
			func(name string) string { return name + "\r\n" },
			func(name string) string { return cli.Quote(name) + "\n" },
		} {
			text := ""
			for _, name := range listed {
				text += write(name)
			}
			for entry, err := range Names(strings.NewReader(text), Options{Exists: among(files...)}) {
				if err != nil || (entry.Refused == nil && entry.Name != listed[entry.Place.Number-1]) {
					t.Fatalf("%q among %q: %+v, %v", text, files, entry, err)
				}
			}
		}
	}
}

func describe(text string, o Options) (got []string) {
	for sum, err := range Sums(strings.NewReader(text), o) {
		if err := errors.Join(err, sum.Refused); err != nil {
			got = append(got, err.Error())
		} else {
			got = append(got, fmt.Sprintf("%s %x %s", sum.Algorithm, sum.Digest[:1], sum.Name))
		}
	}
	return got
}

func TestManifests(t *testing.T) {
	long, short := strings.Repeat("ab", 32), strings.Repeat("CD", 16)
	expand := strings.NewReplacer("<64>", long, "<32>", short).Replace
	for text, want := range map[string][]string{
		"<64>  a b \n<32> *b\n<64>   c\n<64>  *d\n<64> e":   {" ab a b ", "md5 cd b", " ab  c", " ab *d", " ab e"},
		"<32> a\n<32> *b\n<32>\t(c) = d":                    {"md5 cd a", "md5 cd *b", "md5 cd (c) = d"},
		"<32> (c) = d":                                      {"md5 cd (c) = d"},
		"# note\r\n\r\n  <64>  a\\b\r\n":                    {` ab a\b`},
		"<64>  a\r<64>  b\r":                                {" ab a", " ab b"},
		`\<64>  a\\b\n\r`:                                   {" ab a\\b\n\r"},
		"SHA256 (a) = b) = <64>\r\n\\BLAKE3 (\\n) = <64>\n": {"sha256 ab a) = b", "blake3 ab \n"},
		"MD5(a)= <32>\nSHA2-256(b)= <64>":                   {"md5 cd a", "sha256 ab b"},
		`<64>  "a\tb"` + "\n" + `<64>  " real"`:             {" ab a\tb", ` ab " real"`},
		byteOrderMark + "<64>  Icon\r\n":                    {" ab Icon\r"},
		"<64>0  a\n<64>  b":                                 {"line 1: its digest has 65 digits, but SHA-256 and BLAKE3 have 64, and MD5 has 32", " ab b"},
		"\n<32>01234567  a":                                 {"line 2: its digest has 40 digits, like SHA-1; only SHA-256, BLAKE3 and MD5 can be checked"},
		"SHA256 (a) = <32>":                                 {"line 1: its digest has 32 digits, but one of SHA256 has 64, in hexadecimal"},
		"SHA3-256 (a) = <64>":                               {"line 1: its digest is SHA3-256; only SHA-256, BLAKE3 and MD5 can be checked"},
		"MD5 (a) = " + strings.Repeat("g", 32):              {"line 1: its digest is not hexadecimal"},
		"<64>\n<64>  \nsome words":                          {"line 1: " + errNotASum.Error(), "line 2: " + errNotASum.Error(), "line 3: " + errNotASum.Error()},
		`\<64>  a\b`:                                        {`line 1: it starts with a backslash, so each one in its name must be part of \\, \n or \r`},
		"<64>  a\x00<64>  b\x00":                            {"line 1: " + errNUL.Error()},
	} {
		o := Options{Exists: among(`" real"`, " real", "Icon\r")}
		for _, encoded := range []string{expand(text), toUTF16(t, strings.TrimPrefix(expand(text), byteOrderMark), unicode.LittleEndian, unicode.UseBOM)} {
			if got := describe(encoded, o); !slices.Equal(got, want) {
				t.Errorf("%q: got %q; want %q", text, got, want)
			}
		}
	}
}

func TestManifestsAgreeWithCoreutils(t *testing.T) {
	t.Chdir(t.TempDir())
	names := append(awkwardNames(rand.New(rand.NewPCG(3, 4))), "plain", "new\nline", `back\slash`, " a", `" a"`, "*a", "a\r")
	for _, name := range names {
		if err := os.WriteFile(name, []byte(name), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, command := range []string{"sha256sum -t", "sha256sum -z", "sha256sum -b", "md5sum --tag", "md5sum --tag -z"} {
		words, nul := strings.Fields(command), strings.HasSuffix(command, "-z")
		text, err := exec.Command(words[0], slices.Concat(words[1:], []string{"--"}, names)...).Output()
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		written := ""
		for sum, err := range Sums(bytes.NewReader(text), Options{NUL: nul}) {
			if err != nil || sum.Refused != nil {
				t.Fatal(command, err, sum.Refused)
			}
			got, written = append(got, sum.Name), written+SumLine(sum.Digest, sum.Name, nul)
		}
		if !slices.Equal(got, names) {
			t.Errorf("%s: got %q; want %q", command, got, names)
		}
		if (words[1] == "-t" || words[1] == "-z") && written != string(text) {
			t.Errorf("%s wrote %q, and SumLine %q", command, text, written)
		}
	}
}

func TestANearMissNamesItsCause(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"dir/plain", "dir/caf\u00e9", "dir/spaced ", "Upper/Icon\r"} {
		if err := errors.Join(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, nil, 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	for name, want := range map[string]string{
		"dir/plain ":                "; dir/plain exists, but the name given has a trailing space",
		"dir/plain\r":               "; dir/plain exists, but the name given ends with a CR",
		"\tdir/plain":               "; dir/plain exists, but the name given has a leading space",
		byteOrderMark + "dir/plain": "; dir/plain exists, but the name given has an invisible character at an end",
		`"dir\PLAIN"`:               "; dir/plain exists, but the name given is in quotes and has backslashes for slashes and is in a different case",
		"dir/cafe\u0301":            "; dir/caf\u00e9 exists, but the name given is in another Unicode normalization",
		"dir/spaced":                `; "dir/spaced " exists, but the name given differs in a leading or trailing space`,
		"upper/Icon":                `; "Upper/Icon\r" exists, but the name given is in a different case and lacks the CR at its end`,
		"dir/plain\ndir\n":          "; dir/plain exists, but the name goes on past a newline; leave out -0 if the list has one name a line",
		"dir/plain\rdir":            "; dir/plain exists, but the list mixes CR with other line ends",
		"dir/other ":                "",
		"dir/plain/below":           "",
		"dir/plain":                 "",
		" ":                         "",
	} {
		var misses NearMisses
		err := misses.Explain(name, fs.ErrNotExist)
		if !errors.Is(err, fs.ErrNotExist) || err.Error() != fs.ErrNotExist.Error()+want {
			t.Errorf("%q: %v; want %q", name, err, want)
		}
	}
}

func FuzzNames(f *testing.F) {
	f.Add("\xff\xfea\x00\n\x00", false)
	f.Add("\"a\\n\"\rb", false)
	f.Fuzz(func(t *testing.T, text string, nul bool) {
		names, _ := collect(strings.NewReader(text), Options{NUL: nul, Exists: func(name string) bool { return len(name)%3 == 1 }})
		for _, name := range names {
			if name == "" || len(name) > maxName || strings.ContainsRune(name, 0) {
				t.Fatalf("yielded %q", name)
			}
		}
	})
}

func FuzzSums(f *testing.F) {
	f.Add(`\`+strings.Repeat("0", 64)+`  a\n`, false)
	f.Add("MD5 (a) = "+strings.Repeat("F", 32), true)
	f.Fuzz(func(t *testing.T, text string, nul bool) {
		for sum, err := range Sums(strings.NewReader(text), Options{NUL: nul, Exists: among()}) {
			if err != nil || sum.Refused != nil {
				continue
			}
			got := describe(SumLine(sum.Digest, sum.Name, nul), Options{NUL: nul, Exists: among(sum.Name)})
			if len(got) != 1 || !strings.HasSuffix(got[0], fmt.Sprintf(" %x %s", sum.Digest[:1], sum.Name)) {
				t.Fatalf("%+v reads back as %q", sum, got)
			}
		}
	})
}
