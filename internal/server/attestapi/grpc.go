package attestapi

import (
	"context"
	"slices"

	"google.golang.org/grpc"

	"github.com/rvctl/rvctl/internal/trustee"
	pb "github.com/rvctl/rvctl/internal/trustee/attestationpb"
)

type attestationService struct {
	pb.UnimplementedAttestationServiceServer
	service *Service
}

// attestationDescription gives AttestationEvaluate the request that the version sends.
func attestationDescription(version trustee.Version) *grpc.ServiceDesc {
	service := pb.AttestationService_ServiceDesc
	if version != trustee.V013 {
		return &service
	}
	service.Methods = slices.Clone(service.Methods)
	i := slices.IndexFunc(service.Methods, func(m grpc.MethodDesc) bool { return m.MethodName == "AttestationEvaluate" })
	service.Methods[i].Handler = func(a any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var request pb.FlatAttestationRequest
		if err := decode(&request); err != nil {
			return nil, err
		}
		return a.(attestationService).evaluateFlat(ctx, &request)
	}
	return &service
}

func (a attestationService) AttestationEvaluate(ctx context.Context, request *pb.AttestationRequest) (*pb.AttestationResponse, error) {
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

func (a attestationService) GetAttestationChallenge(context.Context, *pb.ChallengeRequest) (*pb.ChallengeResponse, error) {
	challenge, err := a.service.challenge()
	return &pb.ChallengeResponse{AttestationChallenge: challenge}, err
}

func (a attestationService) SetAttestationPolicy(ctx context.Context, request *pb.SetPolicyRequest) (*pb.SetPolicyResponse, error) {
	return &pb.SetPolicyResponse{}, a.service.setPolicy(ctx, request.GetPolicyId(), request.GetPolicy())
}

func (a attestationService) GetAttestationPolicy(ctx context.Context, request *pb.GetPolicyRequest) (*pb.GetPolicyResponse, error) {
	p, err := a.service.getPolicy(ctx, request.GetPolicyId())
	if err != nil {
		return nil, err
	}
	return &pb.GetPolicyResponse{Policy: p.Encoded}, nil
}

func (a attestationService) ListAttestationPolicies(ctx context.Context, _ *pb.ListPoliciesRequest) (*pb.ListPoliciesResponse, error) {
	policies, err := a.service.listPolicies(ctx)
	response := &pb.ListPoliciesResponse{}
	for _, p := range policies {
		response.Policies = append(response.Policies, &pb.ListPoliciesResponse_PolicyInfo{PolicyId: p.ID, PolicyHash: p.Hash})
	}
	return response, err
}

func (a attestationService) DeleteAttestationPolicy(ctx context.Context, request *pb.DeletePolicyRequest) (*pb.DeletePolicyResponse, error) {
	return &pb.DeletePolicyResponse{}, a.service.deletePolicy(ctx, request.GetPolicyId())
}
