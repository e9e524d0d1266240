package attestapi

import (
	"context"

	"google.golang.org/grpc"

	"github.com/rvctl/rvctl/internal/server/api"
	"github.com/rvctl/rvctl/internal/trustee"
	pb "github.com/rvctl/rvctl/internal/trustee/attestationpb"
)

const serviceName = "attestation.AttestationService"

// attestationService answers the methods of attestation.proto.
type attestationService struct{ service *Service }

// registerGRPC lists the methods itself, as generated code cannot give
// AttestationEvaluate the request that the version sends.
func (s *Service) registerGRPC(mux api.Mux) {
	a := attestationService{s}
	evaluate := unary(a.evaluate)
	if s.Trustee == trustee.V013 {
		evaluate = unary(a.evaluateFlat)
	}
	service, lanes := &grpc.ServiceDesc{ServiceName: serviceName, Metadata: "attestation.proto"}, map[string]api.Lane{}
	method := func(name string, lane api.Lane, h grpc.MethodHandler) {
		service.Methods = append(service.Methods, grpc.MethodDesc{MethodName: name, Handler: h})
		lanes["/"+serviceName+"/"+name] = lane
	}
	method("AttestationEvaluate", api.Appraise, evaluate)
	method("GetAttestationChallenge", api.Appraise, unary(a.challenge))
	method("SetAttestationPolicy", api.Write, unary(a.setPolicy))
	method("GetAttestationPolicy", api.Appraise, unary(a.getPolicy))
	method("ListAttestationPolicies", api.Appraise, unary(a.listPolicies))
	method("DeleteAttestationPolicy", api.Write, unary(a.deletePolicy))
	mux.Service(service, nil, lanes)
}

// unary decodes a method's request. The server has a gate in place of interceptors.
func unary[Request, Response any](answer func(context.Context, *Request) (*Response, error)) grpc.MethodHandler {
	return func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var request Request
		if err := decode(&request); err != nil {
			return nil, err
		}
		return answer(ctx, &request)
	}
}

func (a attestationService) evaluate(ctx context.Context, request *pb.AttestationRequest) (*pb.AttestationResponse, error) {
	var items []item
	for _, r := range request.GetVerificationRequests() {
		it := item{tee: r.GetTee(), evidence: r.GetEvidence(), hash: r.GetRuntimeDataHashAlgorithm()}
		switch data := r.GetRuntimeData().(type) {
		case *pb.IndividualAttestationRequest_RawRuntimeData:
			it.runtimeRaw = &data.RawRuntimeData
		case *pb.IndividualAttestationRequest_StructuredRuntimeData:
			it.runtimeJSON = &data.StructuredRuntimeData
		}
		switch data := r.GetInitData().(type) {
		case *pb.IndividualAttestationRequest_InitDataDigest:
			it.initDataDigest = &data.InitDataDigest
		case *pb.IndividualAttestationRequest_InitDataToml:
			it.initDataTOML = &data.InitDataToml
		}
		items = append(items, it)
	}
	token, err := a.service.attest(ctx, items, request.GetPolicyIds())
	return &pb.AttestationResponse{AttestationToken: token}, err
}

func (a attestationService) evaluateFlat(ctx context.Context, r *pb.FlatAttestationRequest) (*pb.AttestationResponse, error) {
	it := item{tee: r.GetTee(), evidence: r.GetEvidence(), hash: r.GetRuntimeDataHashAlgorithm()}
	switch data := r.GetRuntimeData().(type) {
	case *pb.FlatAttestationRequest_RawRuntimeData:
		it.runtimeRaw = &data.RawRuntimeData
	case *pb.FlatAttestationRequest_StructuredRuntimeData:
		it.runtimeJSON = &data.StructuredRuntimeData
	}
	switch data := r.GetInitData().(type) {
	case *pb.FlatAttestationRequest_RawInitData:
		it.initDataDigest = &data.RawInitData
	case *pb.FlatAttestationRequest_StructuredInitData:
		return nil, errStructuredInitData
	}
	token, err := a.service.attest(ctx, []item{it}, r.GetPolicyIds())
	return &pb.AttestationResponse{AttestationToken: token}, err
}

func (a attestationService) challenge(context.Context, *pb.ChallengeRequest) (*pb.ChallengeResponse, error) {
	challenge, err := a.service.challenge()
	return &pb.ChallengeResponse{AttestationChallenge: challenge}, err
}

func (a attestationService) setPolicy(ctx context.Context, request *pb.SetPolicyRequest) (*pb.SetPolicyResponse, error) {
	return &pb.SetPolicyResponse{}, a.service.setPolicy(ctx, request.GetPolicyId(), request.GetPolicy())
}

func (a attestationService) getPolicy(ctx context.Context, request *pb.GetPolicyRequest) (*pb.GetPolicyResponse, error) {
	p, err := a.service.getPolicy(ctx, request.GetPolicyId())
	if err != nil {
		return nil, err
	}
	return &pb.GetPolicyResponse{Policy: p.Encoded}, nil
}

func (a attestationService) listPolicies(ctx context.Context, _ *pb.ListPoliciesRequest) (*pb.ListPoliciesResponse, error) {
	policies, err := a.service.listPolicies(ctx)
	response := &pb.ListPoliciesResponse{}
	for _, p := range policies {
		response.Policies = append(response.Policies, &pb.ListPoliciesResponse_PolicyInfo{PolicyId: p.ID, PolicyHash: p.Hash})
	}
	return response, err
}

func (a attestationService) deletePolicy(ctx context.Context, request *pb.DeletePolicyRequest) (*pb.DeletePolicyResponse, error) {
	return &pb.DeletePolicyResponse{}, a.service.deletePolicy(ctx, request.GetPolicyId())
}
