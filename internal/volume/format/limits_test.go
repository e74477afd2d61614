package format

import "testing"

func FuzzParseUse(f *testing.F) {
	codec[Usage]{Usage{Bytes: 4096, Files: -1}, "804001", Usage.Encode, ParseUsage}.fuzz(f)
}

func FuzzParseLimits(f *testing.F) {
	codec[Limits]{
		Limits{
			Revision: 2, Announced: 1, EachUser: Usage{1, 2}, EachGroup: Usage{3, 4},
			Quotas:     []Quota{{NamespaceID(9).Account(), Usage{5, 6}}},
			Namespaces: []Namespace{{ID: 9, Name: "n", Path: "a/b", Interactive: ReadMeta, Batch: AllPermissions, Tagged: true, PathDirs: []Ino{7, 8}}},
		},
		"0201020406080103090a0c010d09016e03612f62013f01020708", byPointer((*Limits).Encode), ParseLimits,
	}.fuzz(f)
}
