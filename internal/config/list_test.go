package config

import (
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
)

func collect(text string, nul bool) (names []string, err error) {
	for name, err := range ReadList(iotest.OneByteReader(strings.NewReader(text)), nul) {
		if err != nil {
			return names, err
		}
		names = append(names, name)
	}
	return names, nil
}

func TestReadList(t *testing.T) {
	longest := strings.Repeat("x", maxListName)
	for _, tc := range []struct {
		text    string
		nul     bool
		want    []string
		refusal string
	}{
		{text: ""},
		{text: "a", want: []string{"a"}},
		{text: utf8Mark + "a\r\n\r\n b \n\xff\xfe", want: []string{"a", " b ", "\xff\xfe"}},
		{text: toUTF16(t, "é\r\n𝄞\r\n", unicode.LittleEndian, unicode.UseBOM), want: []string{"é", "𝄞"}},
		{text: toUTF16(t, "ab\nc", unicode.BigEndian, unicode.IgnoreBOM), want: []string{"ab", "c"}},
		{text: "\xff\xfea\r\n\x00\x00b", nul: true, want: []string{"\xff\xfea\r\n", "b"}},
		{text: "a\x00b\x00", refusal: "-0"},
		{text: "\xff\xfea\x00\n\x00b", want: []string{"a"}, refusal: "line 2: the text is not valid UTF-16"},
		{text: longest + "\r\n" + longest + "x", want: []string{longest}, refusal: "line 2: the name is longer"},
		{text: strings.Repeat(longest, 20), nul: true, refusal: "entry 1: the name is longer"},
	} {
		got, err := collect(tc.text, tc.nul)
		if !slices.Equal(got, tc.want) || (err == nil) != (tc.refusal == "") || (err != nil && !strings.Contains(err.Error(), tc.refusal)) {
			t.Errorf("%.40q: got %.40q, %v; want %.40q, %q", tc.text, got, err, tc.want, tc.refusal)
		}
	}
}

func FuzzReadList(f *testing.F) {
	f.Add("\xff\xfea\x00\n\x00", false)
	f.Fuzz(func(t *testing.T, text string, nul bool) {
		names, _ := collect(text, nul)
		for _, name := range names {
			if name == "" || len(name) > maxListName || strings.ContainsRune(name, 0) {
				t.Fatalf("yielded %q", name)
			}
		}
	})
}
