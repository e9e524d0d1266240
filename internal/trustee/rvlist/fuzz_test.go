package rvlist

import "testing"

func FuzzLists(f *testing.F) {
	f.Add([]byte(`{"rv_list":[{"id":"a","version":"1","type":"binary","operation_type":"add","rv_name":"b",` +
		`"provenance_info":{"type":"rv-release-manifest","rekor_url":""},"provenance_source":{"protocol":"file","uri":"a.json"}}]}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		items, _ := Parse(text)
		for _, item := range items {
			if item.Source == "-" || item.Source == "" && (!item.SLSA || item.RekorURL == "") {
				t.Fatalf("%+v has no source that a list may name", item)
			}
		}
	})
}
